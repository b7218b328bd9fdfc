import anndata
import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

from sc_aldg import AldgWarning, datasets, get, stats, tl
from sc_aldg._differential.design import Design

STIMULATION = {"condition": "condition", "case": "stim", "reference": "ctrl"}
KINDS = {"condition": "kind", "case": "A", "reference": "B", "sparsity": 0.6}


def assert_feasible(result, D, sparsity):
    v = result.vector
    assert np.linalg.norm(v) == pytest.approx(1)
    assert np.abs(v).sum() <= max(1, sparsity * np.sqrt(len(v))) + 1e-8
    assert v @ D @ v == pytest.approx(result.sign * result.statistic)
    np.testing.assert_array_equal(result.leverage, v**2)


def test_sled_is_feasible_and_no_smaller_than_the_original(public, reference):
    asd = public("asd_l23")
    for row in reference("sled_pearson").itertuples():
        case, control = (stats.pairwise(asd.X[asd.obs[row.labels] == name], "pearson") for name in ("ASD", "Control"))
        result = stats.sled(case - control, sparsity=row.sparsity)
        assert_feasible(result, case - control, row.sparsity)
        assert result.statistic >= row.statistic


@pytest.mark.parametrize("seed", range(20))
def test_sled_on_generated_matrices(seed):
    rng = np.random.default_rng(seed)
    p, sparsity = rng.integers(2, 40), rng.uniform(0.1, 1)
    D = np.triu(rng.integers(-1, 2, (p, p)) if seed % 2 else rng.normal(size=(p, p)), 1)  # odd seeds: all ties
    D = D + D.T
    result = stats.sled(D, sparsity=sparsity)
    assert_feasible(result, D, sparsity)
    assert result.statistic == stats.sled(-D, sparsity=sparsity).statistic
    if sparsity * np.sqrt(p) >= np.sqrt(2):
        assert result.statistic >= np.abs(D).max() - 1e-6
    assert stats.sled(D, sparsity=1).statistic == pytest.approx(np.abs(np.linalg.eigvalsh(D)).max(), rel=1e-4)


@pytest.mark.parametrize("D", [np.ones((2, 3)), np.triu(np.ones((3, 3))), np.full((2, 2), np.nan)])
def test_sled_refuses_other_matrices(D):
    with pytest.raises(ValueError, match="`D`"):
        stats.sled(D)


@pytest.mark.parametrize(
    "settings", [{}, {"adjust_for": "depth", "max_cells": 90}, {"method": "dcor"}, {"anchors": "g0"}]
)
def test_the_difference_is_that_of_the_two_networks(adata, settings, tmp_path):
    tl.differential_coexpression(adata, n_perms=19, **KINDS, **settings)
    tl.coexpression(adata, "kind", key_added="each", **settings)
    adata.write_h5ad(tmp_path / "a.h5ad")
    adata = anndata.read_h5ad(tmp_path / "a.h5ad")
    case, reference = adata.varp["each_A"].toarray(), adata.varp["each_B"].toarray()
    np.testing.assert_allclose(adata.varp["aldg_diff"].toarray(), case - reference, atol=1e-7)
    table = get.differential_edges(adata)
    a, b = (adata.var_names.get_indexer(table[column]) for column in ("gene_a", "gene_b"))
    np.testing.assert_array_equal(table[["case", "reference"]], np.c_[case[a, b], reference[a, b]])
    assert table["difference"].abs().is_monotonic_decreasing and (table["pval"] <= table["pval_adj"]).all()


def test_every_labelling_of_samples_against_a_plain_test(adata):
    from itertools import combinations

    sample = np.arange(150) % 7
    adata.obs["sample"], adata.obs["sick"] = sample, sample < 3
    tl.differential_coexpression(adata, "sick", case=True, reference=False, sample_key="sample", sparsity=0.6)
    frame = adata.to_df().iloc[:, :8]
    draws = [np.isin(sample, cases) for cases in combinations(range(7), 3)]
    draws = np.array([stats.pairwise(frame[case]) - stats.pairwise(frame[~case]) for case in draws])
    statistics = np.array([stats.sled(D, sparsity=0.6).statistic for D in draws])
    test, edges = get.differential_test(adata).iloc[0], get.differential_edges(adata)
    assert test["statistic"] == statistics[0]
    assert test[["pval", "smallest_pval", "n_perms"]].tolist() == [(statistics >= statistics[0]).mean(), 1 / 35, 34]
    for row in edges.itertuples():
        own = np.abs(draws[:, int(row.gene_a[1]), int(row.gene_b[1])])
        assert row.pval == (own >= own[0] - 1e-12).mean()
        assert row.pval_adj == (np.abs(draws).max(axis=(1, 2)) >= own[0] - 1e-12).mean()


def test_random_labellings_stay_inside_their_blocks():
    block = np.arange(90) % 3
    is_case = np.arange(90) < 30 * block
    drawn = np.array(Design.for_cells(is_case, block).null_labellings(50, np.random.default_rng(0)))
    assert len(np.unique(drawn, axis=0)) == 50
    assert {tuple(np.bincount(block, labels)) for labels in drawn} == {(0, 10, 20)}


@pytest.mark.slow
def test_a_changed_module_gets_the_top_leverages():
    adata = datasets.planted_modules(1600, mean_count=10)
    tl.differential_coexpression(
        adata, **STIMULATION, groupby="cell_type", adjust_for="total_counts", n_perms=39, sparsity=0.3
    )
    tests = get.differential_test(adata)
    assert tests["group"].tolist() == ["A", "B"] and tests["pval"].tolist() == [0.025] * 2
    for group in "AB":
        top = get.differential_genes(adata, group).head(8)
        assert top["gene"].str.startswith("COND").all() and (top["change"] > 0).all()
        assert get.differential_edges(adata, group, max_pval_adj=0.05)["gene_a"].str.startswith("COND").mean() > 0.9


def test_pvalues_are_adjusted_across_groups():
    adata = datasets.planted_modules(800, n_genes=32, mean_count=10)
    adata.obs.loc[adata.obs["cell_type"] == "B", "condition"] = ["stim"] * 400 + [
        "ctrl"
    ] * 400  # unrelated to the truth
    tl.differential_coexpression(
        adata, **STIMULATION, groupby="cell_type", adjust_for="total_counts", n_perms=39, sparsity=0.5
    )
    tests = get.differential_test(adata)
    assert tests["pval"][0] == 0.025 and tests["pval"][1] > 0.05
    assert tests["pval_adj"].tolist() == [0.05, tests["pval"][1]]


def null_pvalues(runs, prepare, **settings):
    pvalues = []
    for seed in range(runs):
        adata = prepare(seed)
        tl.differential_coexpression(adata, **STIMULATION, n_perms=19, sparsity=0.4, rng=seed, n_jobs=1, **settings)
        pvalues.append(get.differential_test(adata)["pval"][0])
    return np.array(pvalues)


def holds_its_level(pvalues):
    """Of 200 runs, at most 9% may reject at 5%; the other levels notice a lean that this one would miss."""
    return all((pvalues <= level).sum() <= binom.ppf(0.99, len(pvalues), level) for level in (0.05, 0.2, 0.5))


def null_data(seed, **settings):
    sizes = {"n_genes": 16, "module_size": 4, "n_cell_types": 1, "mean_count": 5}
    return datasets.planted_modules(240, condition_effect=0, rng=seed, **sizes, **settings)


@pytest.mark.slow
def test_level_with_unequal_groups():
    def unequal(seed):
        adata = null_data(seed)
        adata.obs["condition"] = ["stim"] * 45 + ["ctrl"] * 195
        return adata

    assert holds_its_level(null_pvalues(200, unequal, adjust_for="total_counts"))


@pytest.mark.slow
def test_level_with_donor_effects_needs_sample_key():
    def donors(seed):
        return null_data(seed, n_donors=12, paired=False, donor_sd=1.0, depth_sd=0)

    assert holds_its_level(null_pvalues(200, donors, sample_key="sample"))
    assert not holds_its_level(null_pvalues(20, donors))


@pytest.mark.parametrize("design", [{"sample_key": "donor"}, {"sample_key": "sample", "pair_key": "donor"}])
def test_paired_designs_and_the_smallest_pvalue(design):
    adata = datasets.planted_modules(900, n_cell_types=1, n_donors=3, mean_count=10)
    with pytest.warns(AldgWarning, match=r"Too few samples.*p >= 0\.25"):
        tl.differential_coexpression(adata, **STIMULATION, adjust_for="total_counts", **design)
    assert get.differential_test(adata).loc[0, ["pval", "smallest_pval", "n_perms"]].tolist() == [0.25, 0.25, 7]


@pytest.mark.filterwarnings("ignore:Sequencing depth")  # the paper does not adjust
@pytest.mark.slow
def test_the_asd_experiment(public):
    asd, pvalues = public("asd_l23"), {"aldg": [], "pearson": []}
    for method, found in pvalues.items():
        for swap in range(1, 11):
            tl.differential_coexpression(
                asd, f"swapped_{swap}", case="ASD", reference="Control", method=method, n_perms=99
            )
            found.append(get.differential_test(asd)["pval"][0])
    assert np.median(pvalues["aldg"]) < min(0.05, np.median(pvalues["pearson"]))


def test_few_genes_get_a_sparsity_that_admits_an_edge(adata):
    with pytest.warns(AldgWarning, match="admits no edge among 8 genes"):
        tl.differential_coexpression(adata, "kind", case="A", reference="B", n_perms=19)
    largest = get.differential_edges(adata)["difference"].abs().max()
    assert get.differential_test(adata)["statistic"][0] >= largest - 1e-6


def test_groups_without_both_conditions_are_skipped(adata):
    adata.obs["place"] = np.where((adata.obs["kind"] == "B") & (np.arange(150) < 45), "rare", "common")
    with pytest.warns(AldgWarning, match=r"rare \(0 and 30\)"):
        tl.differential_coexpression(adata, groupby="place", n_perms=19, **KINDS)
    assert get.differential_test(adata)[["group", "n_case", "n_reference"]].to_numpy().tolist() == [["common", 50, 70]]


def test_threads_change_nothing(adata):
    one, many = (tl.differential_coexpression(adata, n_perms=30, n_jobs=n, copy=True, **KINDS) for n in (1, 4))
    pd.testing.assert_frame_equal(get.differential_edges(one), get.differential_edges(many))


@pytest.mark.parametrize(
    ("settings", "error", "words"),
    [
        ({"case": "a"}, KeyError, "Closest matches: 'A'"),
        ({"case": "B"}, ValueError, "two different"),
        ({"groupby": "kind"}, ValueError, "same column"),
        ({"pair_key": "batch"}, ValueError, "`sample_key` too"),
        ({"sample_key": "kind", "pair_key": "batch"}, ValueError, "several levels"),
        ({"adjust_for": "kind"}, ValueError, "no label can be permuted"),
        ({"min_cells": 60}, ValueError, "No group has"),
        ({"sparsity": 0}, ValueError, "sparsity"),
    ],
)
def test_refusals(adata, settings, error, words):
    with pytest.raises(error, match=words):
        tl.differential_coexpression(adata, **(KINDS | settings))
    assert not adata.uns
