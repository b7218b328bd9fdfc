"""Counts are found under any increasing transform, and in a layer of any name."""

import warnings

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from generated import gene_names, independent_counts, log_normalised, programme_counts
from scipy import sparse
from sklearn.neighbors import kneighbors_graph

from sc_aldg import AldgWarning, get, pp, stats, tl
from sc_aldg._anndata.read import matrices
from sc_aldg._counts.probe import Probe, Rows, probed_cells

pytestmark = pytest.mark.filterwarnings("ignore:A few far outliers")

TRANSFORMS = {
    "square root": np.sqrt,
    "cube root": np.cbrt,
    "arcsinh": np.arcsinh,
    "arcsinh with a cofactor": lambda x: np.arcsinh(x / 5),
    "Anscombe": lambda x: 2 * np.sqrt(x + 3 / 8),
    "Freeman-Tukey": lambda x: np.sqrt(x) + np.sqrt(x + 1),
    "another pseudocount": lambda x: np.log2(x + 0.1),
}


@pytest.fixture(scope="module")
def counts():
    """As shallow as an imaging panel."""
    deep, _ = programme_counts(600, (40, 30), 250, sd=0.7)
    return np.random.default_rng(0).binomial(deep, 0.3)


def normalised(counts, target=None):
    total = counts.sum(axis=1, keepdims=True)
    return counts / total * (target or np.median(total))


def with_values(counts, values):
    adata = log_normalised(counts)
    adata.X = values.astype(np.float32)
    return adata


def run(adata, **settings):
    """The edges, the matrix that they came from, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tl.coexpression(adata, **({"genes": gene_names(60), "threshold": "local_test"} | settings))
    messages = [str(item.message) for item in caught if item.category is AldgWarning]
    if "aldg_network" not in adata.varp:
        return None, None, messages
    edges = set(zip(*sparse.triu(adata.varp["aldg_network"]).nonzero(), strict=True))
    return edges, adata.uns["aldg"]["network"]["values"], messages


@pytest.fixture(scope="module")
def expected(counts):
    edges, _, _ = run(log_normalised(counts))
    assert len(edges) > 50
    return edges


def decoded(values):
    values = sparse.csr_matrix(values.astype(np.float32))
    cells = probed_cells(values.shape[0])
    genes = np.arange(values.shape[1])
    probe = Probe(name="X", rows=Rows(cells, values[cells]), columns=genes, totals={}, is_rna=genes >= 0)
    assert probe.has_counts
    return probe.decode(Rows(np.arange(values.shape[0]), values)).counts.toarray()


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("target", ["none", "median", 1e4])
def test_the_counts_are_recovered(counts, transform, target):
    linear = counts if target == "none" else normalised(counts, None if target == "median" else target)
    found = decoded(TRANSFORMS[transform](linear))
    np.testing.assert_array_equal(found[counts <= 20], counts[counts <= 20])
    np.testing.assert_allclose(found, counts, rtol=0.02)


@pytest.mark.parametrize("name", ["xenium_breast", "merfish", "pbmc3k"])
def test_real_counts_are_recovered(public, name):
    counts = sparse.csr_matrix(public(name).X[:600]).toarray()
    for transform in (np.sqrt, np.arcsinh):
        found = decoded(transform(normalised(counts)))
        assert (np.rint(found) != counts).sum() <= 0.002 * np.count_nonzero(counts)


@pytest.mark.parametrize("transform", ["square root", "arcsinh", "Anscombe"])
@pytest.mark.parametrize("then", ["nothing", "scaled", "sparse"])
def test_the_network_is_that_of_the_counts(counts, expected, transform, then):
    adata = with_values(counts, TRANSFORMS[transform](normalised(counts)))
    if then == "scaled":
        sc.pp.scale(adata)
    elif then == "sparse":  # only the stored values were transformed
        adata.X = sparse.csr_matrix(adata.X * (counts > 0))
    assert run(adata) == (expected, "X", [])


def test_informative_genes_and_plain_arrays_take_roots_too(counts):
    roots = with_values(counts, np.sqrt(normalised(counts)))
    logarithms = log_normalised(counts)
    for adata in (roots, logarithms):
        pp.informative_genes(adata, n_top_genes=40)
    pd.testing.assert_frame_equal(roots.varm["informative"], logarithms.varm["informative"])
    pd.testing.assert_frame_equal(*(stats.network(each.X).drop(columns="score") for each in (roots, logarithms)))


def beyond_recovery(counts):
    """Each cell has a transform of its own."""
    return normalised(counts) ** np.random.default_rng(0).uniform(0.3, 0.7, (len(counts), 1))


def test_counts_that_cannot_be_recovered_are_said_so_once(counts, expected):
    adata = with_values(counts, beyond_recovery(counts))
    (message,) = run(adata)[2]
    assert "the counts cannot be recovered" in message and "in a layer" in message
    assert adata.uns["aldg"]["network"]["note"] == message
    assert run(adata, trust_values=True)[2] == []
    with pytest.warns(AldgWarning, match="cannot be recovered") as caught:
        stats.network(adata.X[:, :120])
    assert len(caught) == 1
    adata.layers["anything"] = counts
    assert run(adata) == (expected, "layers['anything']", [])


def test_continuous_values_are_not_said_to_come_from_counts():
    rng = np.random.default_rng(0)
    values = rng.gamma(2, size=(300, 80)) * (rng.random((300, 80)) < 0.6)
    for form in (values, np.log1p(values).round(2)):
        adata = anndata.AnnData(form, var=pd.DataFrame(index=gene_names(80)))
        assert run(adata)[2] == []
        assert adata.uns["aldg"]["network"]["depth"] == "none"


def regress(adata):
    sc.pp.regress_out(adata, "total_counts")
    sc.pp.scale(adata, max_value=10)


def smooth(adata):
    values = adata.X.toarray()
    adata.X = kneighbors_graph(sc.pp.pca(values, 15), 10, include_self=True) @ values / 10


def scale_and_forget(adata):
    adata.X = sc.pp.scale(adata.X.toarray())


@pytest.fixture(scope="module", params=[regress, smooth, scale_and_forget])
def hidden(request, counts):
    """Values that hide their counts, with no totals to know those by."""
    adata = log_normalised(counts)
    request.param(adata)
    del adata.obs["total_counts"]
    return adata


def spliced_and_unspliced(counts):
    spliced = np.random.default_rng(1).binomial(counts, 0.8)
    return {"spliced": spliced, "unspliced": counts - spliced}


@pytest.mark.parametrize("name", ["counts", "umi", "X_original"])
def test_a_layer_is_taken_whatever_it_is_called(hidden, counts, expected, name):
    adata = hidden.copy()
    adata.layers.update(spliced_and_unspliced(counts) | {name: counts, "velocity": counts - 0.5})
    assert run(adata)[:2] == (expected, f"layers[{name!r}]")


@pytest.mark.parametrize("names", [["spliced", "unspliced"], ["spliced"], ["spliced_counts"], ["exons", "introns"]])
def test_a_part_of_the_counts_is_not_taken_for_them(hidden, counts, names):
    adata = hidden.copy()
    adata.layers.update(zip(names, spliced_and_unspliced(counts).values(), strict=False))
    assert run(adata)[1] in (None, "X")


def test_spliced_is_taken_where_the_values_were_made_from_it(counts):
    layers = spliced_and_unspliced(counts)
    adata = log_normalised(layers["spliced"])
    expected = run(adata.copy())[0]
    regress(adata)
    del adata.obs["total_counts"]
    adata.layers.update({"total": counts} | layers)
    assert run(adata)[:2] == (expected, "layers['spliced']")


def test_unrelated_layers_and_our_own_are_passed_over(hidden):
    adata = hidden.copy()
    adata.layers["other"] = independent_counts(adata.n_obs, adata.n_vars)
    adata.layers["text"] = np.full(adata.shape, "a")
    with warnings.catch_warnings(action="ignore"):
        tl.cell_networks(adata, genes=gene_names(30), threshold="local_test")
    assert run(adata)[1] in (None, "X")


def test_no_layer_is_read_where_the_values_hold_their_counts(counts, monkeypatch):
    adata = log_normalised(counts)
    adata.layers.update({f"layer{number}": counts for number in range(30)})
    places = []
    real = matrices._probe_places
    monkeypatch.setattr(matrices, "_probe_places", lambda *given: places.extend(given[2]) or real(*given))
    tl.coexpression(adata, genes=gene_names(60), score=0)
    assert places and {layer for layer, _ in places} == {None}
    assert len(get.network(adata))
