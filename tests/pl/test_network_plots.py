"""What the plots choose from the network, and how they draw it."""

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.text import Text
from test_plots import drawn, labels, panels

from sc_aldg import datasets, get, pl, tl
from sc_aldg.pl._text import shortened


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def found():
    """UP and DOWN oppose each other, BENT peaks with UP, and OWN is a module of group A alone."""
    rng = np.random.default_rng(0)
    X, state = rng.normal(size=(1200, 100)), rng.normal(size=(1200, 1))
    X[:, :12] += state * np.repeat([1, -1], 6)
    X[:, [12]] += 2 * np.abs(state)
    X[:600, 13:19] += rng.normal(size=(600, 1))
    stems = ["UP"] * 6 + ["DOWN"] * 6 + ["BENT"] + ["OWN"] * 6 + ["N"] * 81
    adata = anndata.AnnData(X, var=pd.DataFrame(index=[f"{stem}{j}" for j, stem in enumerate(stems)]))
    adata.obs["kind"] = ["A"] * 600 + ["B"] * 600
    tl.coexpression(adata, "kind", fdr=0.001)
    tl.modules(adata)
    return adata


def stem(name):
    return name.rstrip("0123456789")


def test_heatmap_shows_the_connected_genes_by_module(found):
    ax = pl.heatmap(found, "A", show=False)
    genes = labels(ax.yaxis)
    assert sorted(genes) == sorted(found.var_names[:19])
    modules = get.modules(found, "A").set_index("gene")["module"][genes]
    assert modules.is_monotonic_increasing and [text.get_text() for text in ax.texts] == ["M1", "M2", "M3"]
    matrix = pd.DataFrame(drawn(ax), genes, genes)
    for edge in get.network(found, "A").itertuples():
        assert matrix.at[edge.gene_a, edge.gene_b] == (-edge.strength if edge.shape == "falling" else edge.strength)
    assert ax.images[0].colorbar.ax.get_ylabel().startswith("strength")
    ax = pl.heatmap(found, "A", value="score", show=False)
    np.testing.assert_array_equal(drawn(ax), get.matrix(found, "A").loc[genes, genes])
    assert ax.images[0].colorbar.ax.get_ylabel() == "aLDG"
    assert len(set(modules[labels(pl.heatmap(found, "A", n_genes=15, show=False).yaxis)])) == 3


def test_plots_work_before_modules_are_found(found):
    adata = tl.coexpression(found, "kind", fdr=0.001, copy=True)
    stems = [stem(name) for name in labels(pl.heatmap(adata, "B", show=False).yaxis) if "BENT" not in name]
    assert stems in (["UP"] * 6 + ["DOWN"] * 6, ["DOWN"] * 6 + ["UP"] * 6)
    assert len(pl.network(adata, "B", show=False).texts) > 10


def test_the_network_shows_every_module_and_styles_by_shape(found):
    ax = pl.network(found, "A", show=False)
    legend = [text.get_text() for text in ax.figure.legends[0].texts]
    assert {"M1", "M2", "M3", "falling", "non-monotone"} <= set(legend)
    gene_at = {tuple(text.xy): text.get_text() for text in ax.texts}
    shape = {frozenset((edge.gene_a, edge.gene_b)): edge.shape for edge in get.network(found, "A").itertuples()}
    for lines, expected in zip(ax.collections, ("rising", "falling", "non-monotone"), strict=False):
        pairs = [frozenset(gene_at.get(tuple(end)) for end in ends) for ends in lines.get_segments()]
        assert {shape[pair] for pair in pairs if None not in pair} == {expected}
    assert set(get.modules(found, "A").query("hub")["gene"]) <= set(gene_at.values())


def test_a_difference_leaves_out_what_neither_side_supports(found):
    ax = pl.difference(found, "A", "B", n_genes=6, show=False)
    assert {stem(name) for name in labels(ax.xaxis)} == {"OWN"} and np.nanmin(drawn(ax)) > 0.15
    ax = pl.difference(found, "A", "B", genes=["UP0", "UP1", "N50"], show=False)
    assert np.isfinite(drawn(ax)).sum() == 2 and np.nanmax(np.abs(drawn(ax))) < 0.06


def test_a_near_miss_is_no_difference(found):
    adata = tl.coexpression(found, "kind", fdr=1, copy=True)
    both = get.network(adata, genes="UP0").query("gene_b == 'UP1'")
    tl.coexpression(adata, "kind", fdr=both["pval_adj"].prod() ** 0.5)
    assert len(get.network(adata, genes="UP0").query("gene_b == 'UP1'")) == 1
    ax = pl.difference(adata, "A", "B", genes=["UP0", "UP1"], show=False)
    assert np.nanmax(np.abs(drawn(ax))) == pytest.approx(np.ptp(both["strength"]), abs=1e-6)


def test_gene_pairs_prints_the_edge_and_draws_the_trend(found):
    figure = pl.gene_pairs(found, n_top=2, show=False)
    for ax, edge in zip(panels(figure), get.network(found).head(2).itertuples(), strict=True):
        assert (ax.get_xlabel(), ax.get_ylabel()) == (edge.gene_a, edge.gene_b)
        assert ax.texts[1].get_text() == f"{edge.shape}\nstrength {edge.strength:.2f}\nadj. p {edge.pval_adj:.1g}"
    ax = pl.gene_pairs(found, ("UP0", "BENT12"), groups="A", trend=True, show=False)
    means = ax.lines[0].get_ydata()
    assert means[3:5].max() < min(means[0], means[-1]) and means.mean() == pytest.approx(found.X[:600, 12].mean())
    assert pl.gene_pairs(found, ("UP0", "N50"), groups="A", show=False).texts[1].get_text() == "no edge"


def test_edges_by_groups(found):
    ax = pl.edges(found, [("OWN13", "OWN14"), ("UP0", "DOWN6")], show=False)
    dots = ax.collections[0]
    colours = dict(zip(map(tuple, dots.get_offsets().tolist()), map(to_hex, dots.get_facecolors()), strict=True))
    del colours[1, 0]  # the one that is not supported
    assert colours == {(0, 0): "#d55e00", (0, 1): "#0072b2", (1, 1): "#0072b2"}
    assert dots.get_facecolors()[:, 3].tolist() == [1, 1, 0.25, 1]
    strengths = found.varp["aldg_network_A"][13, 14] / found.varp["aldg_network_A"][0, 6]
    assert dots.get_sizes()[0] / dots.get_sizes()[1] == pytest.approx(strengths, rel=1e-5)
    best = get.network(found, "A").iloc[0]
    rows = labels(pl.edges(found, n_top=3, show=False).yaxis)
    assert len(rows) == 6 and rows[0].split()[::2] == [best["gene_a"], best["gene_b"]]


def test_shapes_names_the_non_monotone_edges(found):
    ax, table = pl.shapes(found, "A", n_labels=3, show=False), get.network(found, "A")
    assert sum(len(dots.get_offsets()) for dots in ax.collections) == len(table)
    for text, line, edge in zip(
        ax.texts[::2], ax.texts[1::2], table.query("shape == 'non-monotone'").head(3).itertuples(), strict=True
    ):
        assert text.get_text().split()[::2] == [edge.gene_a, edge.gene_b] and line.xy == (edge.trend, edge.strength)


@pytest.mark.parametrize("plot", [pl.heatmap, pl.network, pl.edges, pl.shapes, pl.gene_pairs])
def test_no_edge_is_explained(plot):
    adata = tl.coexpression(anndata.AnnData(np.random.default_rng(0).normal(size=(80, 12))), copy=True)
    with pytest.raises(ValueError, match=r"[Nn]o (supported )?edge"):
        plot(adata)


@pytest.mark.parametrize("longest", [14, 20, 28])
def test_shortened_names_stay_distinct(longest):
    names = [
        f"{state} thymus-derived {marker}-positive, {chains} T cell of the blood"
        for state in ("naive", "effector memory")
        for marker in ("CD4", "CD8", "CD40")
        for chains in ("alpha-beta", "gamma-delta")
    ]
    names += ["x" * 40, "x" * 41, "x" * 20 + "y" + "x" * 20]
    assert len({shortened(name, longest, names) for name in names}) == len(names)


@pytest.mark.parametrize("plot", ["edges", "difference", "heatmap", "shapes"])
def test_groups_that_differ_only_in_the_middle_are_told_apart(plot):
    names = [
        f"the very naive thymus-derived {marker}-positive, alpha-beta T cell of blood" for marker in ("CD4", "CD8")
    ]
    adata = datasets.planted_modules(200, n_genes=8, module_size=2, mean_count=10, depth_sd=0)
    adata.obs["cell_type"] = adata.obs["cell_type"].cat.rename_categories(names)
    tl.coexpression(adata, "cell_type")
    drawn = getattr(pl, plot)(adata, *(names if plot == "difference" else ()), show=False)
    texts = " ".join(text.get_text() for text in drawn.figure.findobj(Text))
    assert "CD4" in texts and "CD8" in texts
