"""A stored result that no longer fits its object gives the right answer, or says what to run again."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from released import DATA
from scipy import sparse

from sc_aldg import AldgWarning, datasets, get, pl, pp, tl
from sc_aldg._anndata.opening import open_groups, with_counts


@pytest.fixture(scope="module")
def run():
    adata = datasets.planted_modules(300, n_cell_types=3, mean_count=10)
    adata.obs["leiden"] = adata.obs["cell_type"].cat.codes.astype(str)
    return tl.coexpression(adata, "leiden", adjust_for="donor", score=0, copy=True)


def test_a_label_that_has_gone_to_other_cells_does_not_answer_silently(run):
    adata = run.copy()
    labels = adata.obs["leiden"].astype(str).map({"0": "1", "1": "0", "2": "2"})
    labels.iloc[[np.flatnonzero(labels == name)[0] for name in "01"]] = "2"  # so it is no mere renaming
    adata.obs["leiden"] = labels
    for _ in range(2):  # the second time, `tl.modules` has stored the new names
        with pytest.warns(AldgWarning, match=r"other cells are now labelled '0', '1' .*tl.coexpression` again"):
            edges = get.network(adata, "0")
        pd.testing.assert_frame_equal(edges, get.network(run, "0").assign(group="0 (former)"))
        with pytest.warns(AldgWarning, match="now labelled"):
            tl.modules(adata)
        assert "aldg_0 (former)_M1" in adata.obs and "aldg_0_M1" not in adata.obs

    adata.obs["leiden"] = run.obs["leiden"]
    assert set(get.modules(adata)["group"]) == {"0", "1", "2"}


@pytest.mark.parametrize("groups", [None, "0"])
def test_a_label_that_has_taken_in_another_group_gets_a_warning(run, groups):
    adata = tl.coexpression(run, "leiden", groups=groups, score=0, copy=True)
    adata.obs["leiden"] = adata.obs["leiden"].astype(str).replace({"1": "0"})
    with pytest.warns(AldgWarning, match="now labelled '0'"):
        get.network(adata, "0")


def test_a_few_cells_may_change_their_label(run):
    adata = run.copy()
    adata.obs.loc[adata.obs_names[adata.obs["leiden"] == "0"][:5], "leiden"] = "1"
    pd.testing.assert_frame_equal(get.network(adata), get.network(run))


@pytest.mark.parametrize("adjust_for", ["donor", ["donor", "total_counts"]])
def test_new_values_of_a_covariate_are_refused_and_new_names_are_not(run, adjust_for):
    adata = tl.coexpression(run, "leiden", adjust_for=adjust_for, score=0, copy=True)
    adata.obs["donor"] = adata.obs["donor"].cat.rename_categories(lambda name: f"new {name}")
    tl.modules(adata)
    adata.obs["donor"] = np.random.default_rng(0).permutation(adata.obs["donor"].to_numpy())
    with pytest.raises(ValueError, match="covariates have changed"):
        tl.modules(adata)


def log_normalise(adata, counts):
    adata.X = sparse.csr_matrix(counts, dtype=np.float32)
    adata.obs["total_counts"] = np.ravel(adata.X.sum(axis=1))
    sc.pp.normalize_total(adata, target_sum=1e4)
    adata.X = adata.X.log1p()


@pytest.fixture
def section():
    adata = datasets.tissue_section(spill_over=0.15)
    adata.X = adata.layers.pop("counts").astype(np.float32)
    return adata


@pytest.mark.parametrize("step", [pp.foreign_genes, pp.informative_genes])
@pytest.mark.filterwarnings("ignore:Many edges have a gene that is largely")
def test_a_step_that_saw_other_counts_is_named(section, step):
    step(section, "cell_type")
    log_normalise(section, np.random.default_rng(0).binomial(section.X.toarray().astype(int), 0.9))
    with pytest.warns(AldgWarning, match=f"pp.{step.__name__}` saw other counts.*Run it again"):
        tl.coexpression(section, "cell_type", score=0)
    assert (get.checks(section)["check"] == step.__name__).sum() == 3


@pytest.mark.parametrize("change", ["scaled", "fewer cells", "fewer genes", "reordered", "split and joined", "saved"])
def test_the_same_counts_in_another_form_still_fit(section, change, tmp_path):
    pp.foreign_genes(section, "cell_type")
    log_normalise(section, section.X)
    if change == "scaled":
        section.X = section.X.toarray()
        sc.pp.scale(section, max_value=3)
    elif change == "saved":
        section.write_h5ad(tmp_path / "section.h5ad")
        section = anndata.read_h5ad(tmp_path / "section.h5ad", backed="r")
    elif change == "split and joined":
        section = anndata.concat([section[::2], section[1::2]], merge="first", uns_merge="first")
    else:
        index = {"fewer cells": np.s_[::3], "fewer genes": np.s_[:, :-25], "reordered": np.s_[::-1, ::-1]}[change]
        section = section[index].copy()
    tl.coexpression(section, "cell_type", score=0)  # any warning is an error here
    assert section.uns["aldg"]["params"]["remove_foreign"]


def test_a_later_step_refuses_other_counts(section):
    log_normalise(section, counts := section.X.toarray().astype(int))
    section.obs["donor"], section.obs["treated"] = np.arange(section.n_obs) % 6, np.arange(section.n_obs) // 6 % 2
    tl.project_modules(section, {"set": ["PROG1", "PROG2", "PROG3"]}, "cell_type")
    log_normalise(section, np.random.default_rng(0).binomial(counts, 0.8))
    with pytest.raises(ValueError, match=r"have changed.*tl.project_modules` again"):
        tl.differential_modules(section, "treated", sample_key="donor", key="projected")


@pytest.mark.parametrize("uns_merge", ["same", "unique", "first"])
@pytest.mark.parametrize("join", ["inner", "outer"])
def test_a_joined_object_says_what_to_run_again(uns_merge, join):
    sections = [datasets.tissue_section(rng=seed) for seed in (0, 1)]
    sections[1] = sections[1][sections[1].obs["cell_type"] != "B"].copy()
    for section in sections:
        pp.foreign_genes(section, "cell_type")
        pp.informative_genes(section, "cell_type")
        tl.coexpression(section, "cell_type", score=0)
    joined = anndata.concat(sections, join=join, merge="first", uns_merge=uns_merge, index_unique="-")
    with pytest.raises(ValueError, match=r"joined from several.*tl.coexpression` again"):
        tl.modules(joined)
    with pytest.raises(ValueError, match=r"joined from several.*pp.foreign_genes` again.*remove_foreign=False"):
        tl.coexpression(joined, "cell_type", n_top_genes=30)
    pp.foreign_genes(joined, "cell_type")
    with pytest.warns(AldgWarning, match="informative genes were chosen for other cells"):
        tl.coexpression(joined, "cell_type", score=0)
    assert len(get.network(joined)) > 100


def test_joined_files_of_0_4_are_noticed_too():
    section = anndata.read_h5ad(DATA / "section_0.4.h5ad")
    joined = anndata.concat([section, section], merge="first", uns_merge="first", index_unique="-")
    with pytest.raises(ValueError, match=r"pp\.foreign_genes` again"):
        tl.coexpression(joined, "cell_type", n_top_genes=30)
    with pytest.warns(AldgWarning, match="cells have changed"):
        get.modules(joined)


def test_a_value_that_is_clipped_from_below_spoils_no_other_count():
    counts = np.random.default_rng(0).poisson(np.r_[300, np.full(199, 2)], (1000, 200))
    counts[50, 0] = 0  # in a cell that is not probed, and far below the gene's mean
    adata = anndata.AnnData(np.zeros(counts.shape, np.float32))
    log_normalise(adata, counts)
    adata.X = adata.X.toarray().astype(float)
    sc.pp.scale(adata, max_value=10)
    assert adata.X.min() == -10 and adata.X.max() < 10
    (group,) = with_counts(open_groups(adata, settings={"depth": "auto"}))
    np.testing.assert_array_equal(group.network.measured.values.toarray(), counts)


def test_clipped_values_are_refused_by_a_later_step_and_listed_by_a_new_run():
    adata = datasets.planted_modules(300, mean_count=10)
    del adata.layers["counts"]
    tl.coexpression(adata, "cell_type", score=0)
    adata.X = adata.X.toarray().astype(float)
    sc.pp.scale(adata, max_value=3)
    with pytest.raises(ValueError, match=r"`max_value`.*tl.coexpression` again"):
        pl.difference(adata, "A", "B", show=False)
    tl.coexpression(adata, "cell_type", score=0)
    assert get.checks(adata)["check"].tolist() == ["clipped"] * 2
