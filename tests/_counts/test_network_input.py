"""Where the network finds the counts, and which values it trusts."""

import warnings

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from generated import independent_counts, log_normalised
from scipy import sparse
from sklearn.neighbors import kneighbors_graph

from sc_aldg import AldgWarning, datasets, get, stats, tl

GENES = {"genes": [f"g{j}" for j in range(60)]}


@pytest.fixture
def counts():
    """Unrelated genes, but for g2 and g3."""
    counts = independent_counts(500)
    rng = np.random.default_rng(1)
    counts[:, 2:4] = rng.poisson(counts.sum(axis=1, keepdims=True) / 200 * rng.lognormal(0, 0.8, (500, 1)), (500, 2))
    return counts


def run(adata, **settings):
    """The edges, where the depth came from, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tl.coexpression(adata, **(GENES | settings))
    messages = [str(each.message) for each in caught if each.category is AldgWarning]
    assert len(messages) <= 1
    edges = (
        set(zip(*sparse.triu(adata.varp["aldg_network"]).nonzero(), strict=True))
        if "aldg_network" in adata.varp
        else None
    )
    return edges, adata.uns["aldg"]["network"].get("depth"), "".join(messages)


def test_the_size_matters(counts):
    assert run(log_normalised(counts)) == ({(2, 3)}, "the counts of X", "")
    edges, depth, message = run(log_normalised(counts), depth=None)
    assert len(edges) > 100 and depth == "none" and "get.network" not in message


@pytest.mark.parametrize("name", ["total_counts", "n_counts", "nCount_RNA", "nUMI", "raw_sum", "mine"])
@pytest.mark.parametrize("raw", [False, True])
def test_a_total_stands_in_for_the_genes_that_were_dropped(counts, name, raw):
    adata = log_normalised(counts)
    adata.obs.columns = [name]
    adata.X = counts if raw else adata.X
    found = run(adata[:, :60].copy(), depth=name if name == "mine" else "auto")
    assert found[:2] == ({(2, 3)}, f"the counts of X, and obs[{name!r}]")


@pytest.mark.parametrize("form", ["log", "log2", "linear", "median", "rounded", "few genes", "scaled", "uncentred"])
def test_the_counts_are_read_from_the_values(counts, form):
    adata = log_normalised(counts, np.median(counts.sum(axis=1)) if form == "median" else 1e4)
    del adata.obs["total_counts"]
    if form in ("scaled", "uncentred"):
        adata.X = adata.X.toarray()
        sc.pp.scale(adata, zero_center=form == "scaled", max_value=10)
    elif form == "few genes":
        adata = adata[:, :100].copy()
    else:
        change = {"log2": lambda x: x / np.log(2), "linear": np.expm1, "rounded": lambda x: x.round(3)}
        adata.X.data = change.get(form, np.copy)(adata.X.data)
    assert run(adata)[:2] == ({(2, 3)}, "the divisor of X" if form == "few genes" else "the counts of X")


@pytest.mark.parametrize("stale", ["normalised", "logged", "logged, then genes dropped"])
def test_totals_computed_after_normalising_are_not_depth(counts, stale):
    adata = log_normalised(counts)
    adata.obs["total_counts"] = (np.expm1(adata.X) if stale == "normalised" else adata.X).toarray().sum(axis=1)
    adata = adata[:, :150].copy() if "dropped" in stale else adata
    assert run(adata)[:2] == ({(2, 3)}, "the divisor of X" if "dropped" in stale else "the counts of X")
    assert "computed after normalising" in run(adata, depth="total_counts")[2]


def test_counts_from_a_layer_where_the_values_do_not_tell():
    adata = datasets.planted_modules(400, n_genes=40, mean_count=300, n_cell_types=1)
    expected = run(adata.copy(), genes=None)[0]
    del adata.obs["total_counts"]
    edges = run(adata, genes=None)[0]
    assert adata.uns["aldg"]["network"]["values"] == "layers['counts']" and len(edges ^ expected) <= 1


def test_a_layer_that_the_values_no_longer_follow_is_not_used(counts):
    adata = log_normalised(counts)
    adata.raw, adata.layers["counts"] = adata.copy(), counts
    counts = counts.copy()
    counts[:, 2] = np.random.default_rng(0).poisson(counts.sum(axis=1) / 200)
    adata.X = log_normalised(counts).X
    assert run(adata[:, :220].copy())[0] == set()


def test_zeros_that_scaling_clipped_are_still_zeros(counts):
    counts[7, 0] = 0
    adata = log_normalised(counts)
    expected = run(adata.copy())[0]
    adata.X = adata.X.toarray()
    sc.pp.scale(adata, max_value=10)
    assert adata.X[7, 0] == -10 and run(adata)[0] == expected


def test_counts_are_their_own_depth(counts):
    edges, depth, message = run(anndata.AnnData(counts, var=log_normalised(counts).var))
    assert (edges, depth) == ({(2, 3)}, "the counts of X") and "raw counts" in message


def test_scaled_values_give_the_same_network(counts):
    plain, scaled = log_normalised(counts), log_normalised(counts)
    scaled.X = sc.pp.scale(scaled.X.toarray())
    scaled.raw = plain
    assert run(plain)[0] == run(scaled)[0] and scaled.uns["aldg"]["network"]["values"] == "raw"
    assert plain.varp["aldg_network"][2, 3] == pytest.approx(scaled.varp["aldg_network"][2, 3], rel=1e-4)


def test_droplet_data_with_no_counts_makes_do_with_mean_ranks(counts):
    adata = log_normalised(counts)
    adata = anndata.AnnData(sc.pp.scale(adata.X.toarray()), var=adata.var)
    edges, depth, _ = run(adata)
    assert depth == "the cells' mean ranks" and (2, 3) in edges
    assert len(edges) < len(run(adata, depth=None)[0]) / 10
    assert "No depth was found" in run(adata[:, :80].copy())[2]
    with pytest.warns(AldgWarning, match="typical pair.*as `depth=`"):
        stats.network(adata.X[:, :80])


def regress(adata):
    sc.pp.regress_out(adata, "total_counts")
    sc.pp.scale(adata, max_value=10)


def regress_batch(adata):
    adata.obs["batch"] = pd.Categorical(np.arange(adata.n_obs) % 3)
    sc.pp.regress_out(adata, "batch")


def smooth(adata):
    values = adata.X.toarray()
    adata.X = kneighbors_graph(sc.pp.pca(values, 15), 10, include_self=True) @ values / 10


def low_rank(adata):
    u, s, v = np.linalg.svd(adata.X.toarray(), full_matrices=False)
    adata.X = u[:, :10] * s[:10] @ v[:10]


@pytest.mark.parametrize("change", [regress, regress_batch, smooth, low_rank])
def test_derived_values_never_give_a_silent_network(counts, change):
    adata = log_normalised(counts)
    adata.uns["log1p"] = {"base": None}
    adata.raw = adata.copy()
    change(adata)
    edges, _, message = run(adata)
    assert edges == {(2, 3)} and "built from `.raw`" in message
    scores = adata.varp["aldg"]
    adata.layers["lognorm"], adata.raw = adata.raw.X, None
    edges, _, message = run(adata)
    assert edges == {(2, 3)} and "built from `layers['lognorm']`" in message
    assert "Pass `layer='lognorm'`" in run(adata, depth=None)[2]
    del adata.layers["lognorm"]
    edges, _, message = run(adata)
    assert edges is None and "no network was built" in message and "adata.raw = adata" in message
    assert (adata.varp["aldg"] != scores).nnz == 0 < scores.nnz
    with pytest.raises(KeyError, match=r"without a network.*adata\.raw = adata"):
        get.network(adata)
    assert len(run(adata, trust_values=True)[0]) > 20


@pytest.mark.parametrize("change", [regress, smooth, low_rank])
def test_derived_values_are_known_with_no_other_trace(counts, change):
    adata = log_normalised(counts)
    change(adata)
    assert run(anndata.AnnData(adata.X, obs=adata.obs, var=adata.var[[]]))[0] is None
    with pytest.raises(ValueError, match="regressed or imputed"):
        stats.network(adata.X)


def test_continuous_values_are_not_taken_for_derived():
    rng = np.random.default_rng(0)
    for shared in (0, 1):
        X = rng.normal(size=(300, 60)) + shared * rng.normal(size=(300, 1))
        edges, depth, message = run(anndata.AnnData(X), genes=None)
        assert edges is not None and depth == "none"
        assert message.startswith("The typical pair") if shared else not message


@pytest.mark.parametrize("groupby", [None, "cell_type"])
def test_plate_data_gets_a_network_and_no_warning(public, groupby):
    adata = tl.coexpression(public("chu_markers"), groupby, copy=True)
    assert adata.uns["aldg"]["groups"]["n_edges"].sum() > 100


def test_integer_donor_codes_are_labels():
    donors = np.arange(600) % 16 * 7
    adata = log_normalised(independent_counts(600, donors=donors))
    adata.obs["donor"], adata.obs["named"] = donors, donors.astype(str)
    assert len(run(adata)[0]) > 20
    assert run(adata, adjust_for="donor")[0] == run(adata, adjust_for="named")[0] == set()


@pytest.mark.parametrize(
    ("settings", "error", "words"),
    [
        ({"depth": "Depth"}, KeyError, "Closest matches: 'depth'"),
        ({"depth": "kind"}, ValueError, "cannot be depth"),
        ({"depth": 3}, TypeError, "name of a column"),
        ({"fdr": 5}, ValueError, "at most 1"),
        ({"fdr": 0.1, "method": "pearson"}, ValueError, "has none"),
    ],
)
def test_refusals(adata, settings, error, words):
    with pytest.raises(error, match=words):
        tl.coexpression(adata, **settings)
    assert not adata.varp and not adata.uns
