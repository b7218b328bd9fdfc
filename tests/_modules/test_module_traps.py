"""Batches, donors, raw counts, the order of genes and weak terms do not mislead what is said of modules."""

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

from sc_aldg import AldgWarning, get, tl
from sc_aldg._counts.adjustment import Adjustment
from sc_aldg._modules.cell_scores import fit_eigengene
from sc_aldg._modules.enrichment import GeneSets, enriched_terms
from sc_aldg._modules.module import Module

N_CELLS = 800
PROGRAMME = [str(gene) for gene in range(12)]


def log_normalised(rates, **obs):
    counts = np.random.default_rng(1).poisson(rates)
    X = np.log1p(counts / counts.sum(axis=1, keepdims=True) * 1e4)
    adata = anndata.AnnData(sparse.csr_matrix(X, dtype=np.float32), pd.DataFrame(obs).rename(index=str))
    adata.layers["counts"] = sparse.csr_matrix(counts, dtype=np.float32)
    return adata


def programme_rates(n_genes=160):
    """Return the rates, of which the first twelve follow a programme, and each cell's state in that."""
    state = np.random.default_rng(0).normal(size=N_CELLS)
    rates = np.full((N_CELLS, n_genes), 5.0)
    rates[:, :12] *= np.exp(0.4 * state)[:, None]
    return rates, state


@pytest.fixture(scope="module")
def two_chemistries():
    """One chemistry sees eight genes of the programme better, and the others worse."""
    rates, state = programme_rates()
    is_new = np.arange(N_CELLS) % 2 == 1
    rates[is_new, :8] *= 4
    rates[is_new, 8:12] /= 4
    adata = log_normalised(rates, chemistry=np.where(is_new, "new", "old"), state=state, is_new=is_new)
    tl.coexpression(adata, adjust_for="chemistry", score=0)
    return adata


def test_an_eigengene_is_the_first_component_of_the_residuals():
    rng = np.random.default_rng(0)
    covariates = pd.DataFrame({"batch": rng.choice(list("abc"), 90), "sex": rng.choice(list("fm"), 90)})
    design = pd.get_dummies(covariates).to_numpy(float)
    values = rng.normal(size=(90, 5)) + rng.normal(size=(90, 1)) + design @ rng.normal(0, 3, (5, 5))
    residuals = values - design @ np.linalg.lstsq(design, values)[0]
    plain = np.abs(np.linalg.svd(stats.zscore(residuals)).Vh[0]) / residuals.std(axis=0)
    scorer = fit_eigengene(sparse.csc_matrix(values), Adjustment.for_cells(90, covariates=covariates))
    np.testing.assert_allclose(values @ scorer.weights - scorer.offset, stats.zscore(values @ plain), atol=1e-9)


@pytest.mark.parametrize("adjust_scores", [False, True])
@pytest.mark.parametrize("column", ["aldg_M1", "projected_set"])
def test_cell_scores_follow_the_programme_and_lose_the_batch_on_request(two_chemistries, column, adjust_scores):
    adata = two_chemistries.copy()
    if column == "aldg_M1":
        tl.modules(adata, adjust_scores=adjust_scores)
        assert adata.uns["aldg"]["modules"]["params"]["adjust_scores"] == adjust_scores
    else:
        tl.project_modules(adata, {"set": PROGRAMME}, adjust_for="chemistry", adjust_scores=adjust_scores)
    for _, cells in adata.obs.groupby("is_new"):
        assert cells[column].corr(cells["state"]) > 0.85
    with_batch = adata.obs[column].corr(adata.obs["is_new"])
    assert abs(with_batch) < 1e-5 if adjust_scores else with_batch > 0.2


def test_adjusted_scores_cover_the_cells_that_were_not_analysed(two_chemistries):
    adata = two_chemistries.copy()
    adata.obs["type"] = np.repeat(["A", "B"], N_CELLS // 2)
    adata.obs.loc["799", "chemistry"] = None
    tl.coexpression(adata, "type", groups="A", max_cells=300, adjust_for="chemistry", score=0)
    tl.modules(adata, adjust_scores=True)
    means = adata.obs.pivot_table("aldg_A_M1", "type", "is_new")
    np.testing.assert_allclose(means[True], means[False], atol=1e-5)
    assert adata.obs_names[adata.obs["aldg_A_M1"].isna()].tolist() == ["799"]


def test_scores_cannot_be_adjusted_for_nothing(two_chemistries):
    with pytest.raises(ValueError, match="this run has none"):
        tl.project_modules(two_chemistries, {"set": PROGRAMME}, adjust_scores=True)
    assert "projected" not in two_chemistries.uns


def test_a_module_that_only_donors_make_gets_a_warning():
    rates, state = programme_rates()
    rates[:, 12:40] *= np.exp(0.4 * state)[:, None]  # so that the donors' edges are too few for the network's warning
    donor = np.arange(N_CELLS) % 6
    rates[donor < 3, 40:46] = 0
    adata = log_normalised(rates, donor=donor.astype(str))
    sets = {"true": PROGRAMME, "Y": [str(gene) for gene in range(40, 46)]}
    with pytest.warns(AldgWarning, match="genes of 'Y' go together.*`adjust_for='donor'` to `tl.project_modules`"):
        tl.project_modules(adata, sets)
    tl.project_modules(adata, sets, adjust_for="donor")
    assert get.module_preservation(adata, key="projected").query("pval_adj <= 0.05")["module"].tolist() == ["true"]

    tl.coexpression(adata, score=0)
    with pytest.warns(AldgWarning, match="genes of 'M2' go together.*`adjust_for='donor'` to `tl.coexpression`"):
        tl.modules(adata)


def test_gene_sets_on_raw_counts_get_the_warning(two_chemistries):
    with pytest.warns(AldgWarning, match="look like raw counts"):
        tl.project_modules(two_chemistries, {"set": PROGRAMME}, layer="counts", adjust_for="chemistry", copy=True)


def test_the_order_of_a_sets_genes_changes_nothing():
    rates, _ = programme_rates(400)
    adata = log_normalised(rates, cell=np.arange(N_CELLS))
    genes = list(adata.var_names[:150])
    tl.project_modules(adata, {"long": genes, "long reversed": genes[::-1], "short": genes[:20], "back": genes[19::-1]})
    table = get.module_preservation(adata, key="projected")[["cohesion", "cohesion_z"]].to_numpy()
    np.testing.assert_array_equal(table[::2], table[1::2])
    assert (table[:, 1] > 4).all()


def test_home_rows_do_not_count_in_the_others_false_discovery_rate():
    rates, state = programme_rates()
    kind = np.repeat(["A", "B"], N_CELLS // 2)
    rates[kind == "A", 20:30] *= np.exp(0.5 * state[::-1][kind == "A"])[:, None]
    adata = tl.coexpression(log_normalised(rates, kind=kind), "kind", score=0, copy=True)
    tl.modules(adata)
    table = adata.uns["aldg"]["modules"]["preservation"]
    assert len(table) == 6
    for _, rows in table.groupby(table["group"] == table["in_group"]):
        np.testing.assert_allclose(rows["pval_adj"], stats.false_discovery_control(rows["pval"]))


def test_the_name_is_the_passing_term_that_has_the_most_hubs():
    members = {"tail": range(15, 30), "hubs": [*range(8), *range(100, 110)], "weak": [*range(10), *range(100, 400)]}
    is_member = np.array([np.isin(np.arange(500), genes) for genes in members.values()]).T
    gene_sets = GeneSets(list(members), sparse.csr_matrix(is_member, dtype=float))
    module = Module("A", "M1", np.arange(30))

    best, second = enriched_terms(module, np.arange(500), gene_sets, 0.05)
    assert (best.name, best.size, best.genes.tolist(), best.n_hubs) == ("hubs", 18, list(range(8)), 8)
    assert best.pval == pytest.approx(stats.fisher_exact([[8, 22], [10, 460]], "greater").pvalue)
    assert second.name == "tail" and second.pval < best.pval
    without_hubs = enriched_terms(module._replace(has_hubs=False), np.arange(500), gene_sets, 0.05)
    assert [term.name for term in without_hubs] == ["tail", "hubs"]


def test_a_term_that_fails_is_listed_on_request_and_names_nothing(two_chemistries):
    adata = tl.modules(two_chemistries, copy=True)
    weak = {"weak": [str(gene) for gene in range(10, 60)]}
    assert get.module_summary(adata, terms=weak)[["term", "term_pval_adj"]].isna().all(axis=None)
    assert get.module_terms(adata, weak).empty
    row = get.module_terms(adata, weak, max_pval_adj=1).iloc[0]
    assert (row["term_size"], row["n_genes"], sorted(row["genes"].split(", "))) == (50, 2, ["10", "11"])
