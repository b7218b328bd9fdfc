"""What must not pass for a change of network, whatever the method: numbers of cells, and depth."""

import warnings

import numpy as np
import pytest
import scanpy as sc
from generated import log_normalised
from scipy import sparse
from scipy.stats import binom

from sc_aldg import AldgWarning, datasets, get, tl
from sc_aldg._differential.design import Design
from sc_aldg._differential.even_sides import even_out_sides
from sc_aldg._differential.matching.depths import kept_shares
from sc_aldg._differential.matching.thinning import thin_cells

STIMULATION = {"condition": "condition", "case": "stim", "reference": "ctrl", "n_perms": 19, "sparsity": 0.5}


@pytest.mark.parametrize("paired", [False, True])
def test_every_labelling_gets_the_same_numbers_of_cells(paired):
    sample = np.repeat(np.arange(8), [90, 80, 70, 60, 20, 30, 40, 100])
    design = Design.for_samples(sample < 4, sample, sample % 4 if paired else None)
    others = design.null_labellings(200, np.random.default_rng(0))
    even = even_out_sides(design, others, np.random.default_rng(1))
    for labels in (design.is_case, *others):
        case, reference = even.cells(labels)
        assert len(case) == len(reference) == 150
        assert labels[design.unit_of_cell[case]].all() and not labels[design.unit_of_cell[reference]].any()
    taken = np.bincount(sample[even.cells(design.is_case)[0]])
    assert sorted(taken) == ([20, 30, 40, 60] if paired else [37, 37, 38, 38])


@pytest.mark.slow
def test_more_cells_in_one_condition_are_no_change():
    rejected = 0
    for seed in range(40):
        adata = datasets.planted_modules(
            480, n_genes=16, module_size=4, n_cell_types=1, mean_count=8, condition_effect=0, rng=seed
        )
        adata.obs["sample"] = np.repeat(np.arange(12), [60] * 6 + [20] * 6)
        adata.obs["condition"] = np.where(adata.obs["sample"] < 6, "stim", "ctrl")
        tl.differential_coexpression(adata, **STIMULATION, sample_key="sample", adjust_for="total_counts", rng=seed)
        test = get.differential_test(adata).iloc[0]
        rejected += test["pval"] <= 0.05
    assert test["n_case"] == test["n_reference"] == 120
    assert rejected <= binom.ppf(0.99, 40, 0.05)


def test_thinning_draws_without_replacement():
    counts = sparse.csc_matrix(np.tile([40, 0, 10, 50], (20_000, 1)))
    rng = np.random.default_rng(0)
    thinned = thin_cells(counts, np.full(20_000, 200), np.full(20_000, 0.3), rng).toarray()
    expected = rng.multivariate_hypergeometric([40, 0, 10, 50, 100], 60, 20_000)[:, :4]
    np.testing.assert_allclose(thinned.mean(axis=0), expected.mean(axis=0), atol=0.1)
    np.testing.assert_allclose(np.cov(thinned.T), np.cov(expected.T), atol=0.35)
    assert (thin_cells(counts, np.zeros(20_000), np.ones(20_000), rng) != counts).nnz == 0


def test_both_sides_end_with_the_same_depths():
    rng = np.random.default_rng(0)
    is_case = np.arange(3000) < 1000
    depth = rng.lognormal(8, np.where(is_case, 0.2, 0.6))
    left = depth * kept_shares(depth, is_case)
    steps = np.linspace(0.05, 0.95, 10)
    np.testing.assert_allclose(np.quantile(left[is_case], steps), np.quantile(left[~is_case], steps), rtol=0.01)
    assert (left <= depth).all() and (left == depth).mean() > 0.4


def shallow_case(seed=0, kept=0.25):
    """One network; the stimulated cells have a part of the counts."""
    rng = np.random.default_rng(seed)
    rate = rng.lognormal(0, 0.3, (1200, 1)) * np.full(220, 3.0)
    rate[:, :10] *= rng.lognormal(0, 0.5, (1200, 1))
    counts = rng.poisson(rate * np.resize([kept, 1], 1200)[:, None])
    adata = log_normalised(counts)
    adata.obs["condition"] = ["stim", "ctrl"] * 600
    adata.var["highly_variable"] = np.arange(220) < 14
    return adata, counts


def changed(adata, method, **settings):
    tl.differential_coexpression(adata, **STIMULATION, method=method, adjust_for="total_counts", **settings)
    module = adata.varp["aldg_diff"][:10, :10].mean() / adata.varp["aldg_diff_case"][:10, :10].mean()
    return abs(module) > 0.6


@pytest.mark.parametrize("method", ["network", "pearson"])
def test_a_difference_in_depth_is_matched_and_recorded(method):
    adata, _ = shallow_case()
    before = adata.X.copy()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*share few strata")
        assert changed(adata, method, match_depth=False)
    assert not changed(adata, method)
    groups = adata.uns["aldg_diff"]["groups"]
    assert groups["depth_matched"][0] and groups["depth_ratio"][0] == pytest.approx(0.25, abs=0.02)
    assert (before != adata.X).nnz == 0


@pytest.mark.filterwarnings("ignore:.*share few strata")
def test_only_the_deeper_side_is_thinned():
    adata, _ = shallow_case()
    settings = STIMULATION | {"adjust_for": "total_counts", "copy": True}
    matched = tl.differential_coexpression(adata, **settings).varp
    with pytest.warns(AldgWarning, match="Sequencing depth inflates|share few strata"):
        alone = tl.differential_coexpression(adata, **settings, match_depth=False).varp
    assert abs(matched["aldg_diff_case"] - alone["aldg_diff_case"]).max() < 0.01
    assert matched["aldg_diff_reference"].sum() < 0.8 * alone["aldg_diff_reference"].sum()


@pytest.mark.filterwarnings("ignore:The values look like raw counts")
@pytest.mark.parametrize("form", ["counts", "scaled", "genes dropped"])
def test_counts_are_recovered_from_other_forms(form):
    adata, counts = shallow_case()
    if form == "counts":
        adata.X = counts
    elif form == "scaled":
        adata.X = adata.X.toarray()
        sc.pp.scale(adata, max_value=10)
    else:
        adata = adata[:, :80].copy()
    assert not changed(adata, "network") and adata.uns["aldg_diff"]["groups"]["depth_matched"][0]


@pytest.mark.filterwarnings("ignore:.*share few strata")
def test_depths_that_cannot_be_matched_are_reported():
    adata, _ = shallow_case()
    adata.X = sc.pp.scale(adata.X.toarray())
    with pytest.warns(AldgWarning, match=r"differs between the conditions.*all \(0\.25\).*counts"):
        changed(adata, "network")
    assert not adata.uns["aldg_diff"]["groups"]["depth_matched"][0]


def test_like_depths_are_left_alone():
    adata, _ = shallow_case(kept=0.97)
    matched, alone = (
        tl.differential_coexpression(adata, **STIMULATION, method="pearson", match_depth=match, copy=True)
        for match in (True, False)
    )
    assert get.differential_edges(matched).equals(get.differential_edges(alone))


@pytest.mark.parametrize("method", ["aldg", "network"])
def test_a_group_that_cannot_be_tested_is_skipped(method):
    adata = datasets.planted_modules(240, n_genes=32, mean_count=8)
    adata.X = adata.X.toarray()
    adata.X[adata.obs["cell_type"] == "A", :10] = 0
    settings = STIMULATION | {"groupby": "cell_type", "method": method, "genes": adata.var_names[:10]}
    with pytest.warns(AldgWarning, match="'A': fewer than 2 of the chosen genes vary"):
        tl.differential_coexpression(adata, **settings, adjust_for="total_counts")
    assert get.differential_test(adata)["group"].tolist() == ["B"]
    with pytest.raises(KeyError, match="skipped: fewer than 2"):
        get.differential_edges(adata, "A")
    with pytest.raises(ValueError, match="No group can be tested"):
        tl.differential_coexpression(adata, **settings, groups="A")


def test_a_group_whose_labels_cannot_be_permuted_is_skipped():
    adata = datasets.planted_modules(240, n_genes=32, mean_count=8, depth_sd=0)
    adata.obs["batch"] = np.where(adata.obs["cell_type"] == "A", adata.obs["condition"], "mixed")
    with pytest.warns(AldgWarning, match="'A': no stratum"):
        tl.differential_coexpression(adata, **STIMULATION, groupby="cell_type", adjust_for="batch")
    assert get.differential_test(adata)["group"].tolist() == ["B"]
