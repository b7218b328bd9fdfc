"""`tl.module_cells`, the test of the called cells' share, and their plot."""

import warnings

import anndata
import numpy as np
import pandas as pd
import pytest
from rare_cells import PROGRAMME, first_cells, with_programme
from scipy import sparse

from sc_aldg import AldgWarning, get, pl, tl

SETS = {"planted": PROGRAMME, "random": [f"g{number}" for number in range(100, 130)]}


def call(adata, groupby=None, adjust_for=None, sets=SETS, **arguments):
    with warnings.catch_warnings(action="ignore", category=AldgWarning):  # of modules that donors make
        tl.project_modules(adata, sets, groupby, adjust_for=adjust_for)
    tl.module_cells(adata, key="projected", **arguments)
    return get.module_cells(adata, key="projected")


@pytest.mark.parametrize("n_on", [0, 6, 60, 300])
def test_the_cells_that_are_on_are_called_at_the_rate(n_on):
    adata = with_programme(first_cells(n_on))
    with warnings.catch_warnings(action="error"):
        cells = call(adata)
    is_on = adata.obs.loc[cells["cell"], "is_on"]
    assert set(cells["module"]) <= {"planted"} and is_on.sum() >= 0.95 * n_on and (~is_on).sum() <= 0.05 * n_on
    summary = get.module_summary(adata, key="projected")
    assert summary["n_cells"].tolist() == [len(cells), 0] and (summary["evidence"] > 3).tolist() == [n_on > 0, False]


def test_a_lower_rate_calls_fewer_and_the_order_of_a_set_does_not_matter():
    adata = with_programme(first_cells(100), fold=7)
    cells = call(adata, fdr=0.2)
    assert 0 < len(call(adata, fdr=0.001)) < len(cells)
    assert call(adata, sets={name: genes[::-1] for name, genes in SETS.items()}, fdr=0.2).equals(cells)


def test_a_set_that_is_on_in_most_cells_is_said_to_be_unsettled(public, shared):
    kang = public("kang_donors")
    kang = kang[kang.obs["cell_type"] == "B"]
    is_resting = (kang.obs["condition"] == "ctrl").to_numpy()
    adata = kang[~is_resting | (np.arange(kang.n_obs) % 5 == 0)].copy()
    pathways = pd.read_csv(shared / "reference" / "reactome.csv.gz")
    with pytest.warns(AldgWarning, match="signaling' is off could not be told"):
        call(adata, sets=pathways.query("source == 'Interferon alpha/beta signaling'"))


def test_a_types_markers_are_not_called_inside_it_and_that_is_said():
    adata = with_programme(first_cells(300))
    with pytest.warns(AldgWarning, match="'planted in A' is high even in the cells that were not called"):
        assert len(call(adata, "kind")) < 10
    assert get.checks(adata, key="projected").query("check == 'on_throughout'")["group"].tolist() == ["A"]


def test_a_donor_that_is_all_on_is_called_unless_rates_are_adjusted():
    adata = with_programme(np.arange(600) % 8 == 0)
    assert len(call(adata, adjust_for="donor")) >= 75
    assert len(call(adata, adjust_for="donor", adjust_rates=True)) < 8


def test_found_modules_are_called_in_their_group_and_new_ones_drop_the_calls(tmp_path):
    adata = with_programme(first_cells(100))
    tl.coexpression(adata, "kind", score=0)
    tl.modules(adata, groups="A")
    with pytest.raises(KeyError, match=r"Run `sc_aldg.tl.module_cells\(adata, key='aldg'\)` first"):
        get.module_cells(adata)
    tl.module_cells(adata)
    adata.write_h5ad(tmp_path / "called.h5ad")
    cells = get.module_cells(anndata.read_h5ad(tmp_path / "called.h5ad"))
    assert cells.equals(get.module_cells(adata)) and set(cells["group"]) == {"A"}
    assert adata.obs.loc[cells["cell"], "is_on"].sum() == 100

    tl.modules(adata, groups="A")
    assert "aldg_module_cells" not in adata.obsm and "n_cells" not in get.module_summary(adata)


def test_what_cannot_be_called_is_refused():
    adata = with_programme(first_cells(6))
    tl.rare_modules(adata)
    with pytest.raises(ValueError, match="have their cells already"):
        tl.module_cells(adata, key="rare")
    with pytest.raises(ValueError, match="`adjust_rates` uses the run's `adjust_for`"):
        call(adata, adjust_rates=True)
    with pytest.raises(ValueError, match="fdr"):
        call(adata, fdr=5)
    adata.X = np.random.default_rng(0).gamma(2, size=adata.shape)
    with pytest.raises(ValueError, match="was run without counts"):
        call(adata)
    assert "module_cells" not in adata.uns["projected"]


def treated(shares, folds):
    """8 control samples and 8 treated, in which these shares of cells are on, by these folds."""
    rng = np.random.default_rng(0)
    parts = {}
    for condition, share, fold in zip(("ctrl", "drug"), shares, folds, strict=True):
        parts[condition] = with_programme(rng.random(800) < share, fold, normalised=False)
    adata = anndata.concat(parts, label="condition", index_unique="-")
    adata.obs["sample"] = adata.obs["condition"].astype(str) + adata.obs["donor"].astype(str)
    return adata


def changes(adata):
    call(adata, sets={"planted": PROGRAMME})
    tl.differential_modules(adata, "condition", sample_key="sample", key="projected")
    return get.differential_modules(adata, key="projected").set_index("measure")


def test_more_cells_responding_is_told_from_cells_responding_more():
    adata = treated(shares=(0.1, 0.3), folds=(25, 25))
    more_cells = changes(adata)
    assert more_cells.loc["share", "pval_adj"] < 0.001 and more_cells.loc["share", "unit"] == "share of cells"
    true_shares = adata.obs.groupby("condition", observed=True)["is_on"].mean()
    assert more_cells.loc["share", "difference"] == pytest.approx(true_shares["drug"] - true_shares["ctrl"], abs=0.02)
    assert len(pl.module_samples(adata, "planted", key="projected", show=False).axes) == 3

    tl.module_cells(adata, key="projected", fdr=0.01)  # those shares were of the earlier calls
    assert "differential_modules" not in adata.uns["projected"]

    stronger = changes(treated(shares=(0.2, 0.2), folds=(25, 75)))
    assert stronger.loc["activity", "pval_adj"] < 0.001 and stronger.loc["share", "pval_adj"] > 0.05


def test_shares_between_unlike_depths_are_warned_of():
    adata = treated(shares=(0.2, 0.2), folds=(25, 25))
    counts = adata.X.toarray()
    counts[:800] = np.random.default_rng(0).binomial(counts[:800].astype(int), 0.5)
    adata.X = sparse.csr_matrix(counts)
    with pytest.warns(AldgWarning, match="a change in `share` may be one of depth"):
        changes(adata)


def test_the_plot_shows_the_called_cells_beside_others_with_their_donors():
    adata = with_programme(first_cells(6))
    tl.rare_modules(adata, "kind")
    ax = pl.module_cells(adata, key="rare", n_genes=5, cmap="gray", show=False)
    genes = get.modules(adata, key="rare")["gene"][:5].tolist()
    assert [label.get_text() for label in ax.get_yticklabels()] == genes
    assert [label.get_text() for label in ax.get_xticklabels()] == ["6 on", "294 others"]
    called, donors, others, _ = (image.get_array() for image in ax.images)
    values = adata[get.module_cells(adata, key="rare")["cell"], genes].X.toarray().T
    np.testing.assert_allclose(called[:, :, 0], values / values.max(axis=1, keepdims=True), atol=0.01)
    assert others.shape[:2] == (5, 98) and len(np.unique(donors[0], axis=0)) == 6
    assert ax.figure.legends[0].get_title().get_text() == "donor"
    with pytest.raises(KeyError, match="R9"):
        pl.module_cells(adata, "R9", key="rare")


def test_the_plot_of_a_projected_set_takes_the_genes_that_rise():
    adata = with_programme(first_cells(30))
    del adata.obs["donor"]
    call(adata, sets={"mixed": SETS["random"] + PROGRAMME})
    ax = pl.module_cells(adata, key="projected", show=False)
    assert {label.get_text() for label in ax.get_yticklabels()} == set(PROGRAMME) and len(ax.images) == 2
