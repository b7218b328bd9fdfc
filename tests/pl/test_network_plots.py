"""What the plots choose from the network and from a test of it, and how they draw it."""

import anndata
import drawing
import numpy as np
import pandas as pd
import pytest
from drawing import (
    BLUE,
    DASH,
    GREEN,
    LIGHT_GREY,
    RED,
    by_pair,
    close_figures,  # noqa: F401
    colour_bars,
    face_colours,
    image_values,
    joined_genes,
    legend_colours,
    legend_labels,
    panels,
    points,
    signed_strengths,
    texts,
    tick_labels,
)
from matplotlib.colors import to_hex

from sc_aldg import get, pl, tl

MODULE_COLOURS = {"M1": BLUE, "M2": "#e69f00", "M3": GREEN}


@pytest.fixture(scope="module")
def analysed():
    """UP and DOWN oppose each other, BENT peaks with UP, and OWN is a module of group A alone. Copy it to change it."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1200, 100))
    state = rng.normal(size=(1200, 1))
    X[:, :12] += state * np.repeat([1, -1], 6)
    X[:, [12]] += 2 * np.abs(state)
    X[:600, 13:19] += rng.normal(size=(600, 1))
    stems = ["UP"] * 6 + ["DOWN"] * 6 + ["BENT"] + ["OWN"] * 6 + ["N"] * 81
    adata = anndata.AnnData(X, var=pd.DataFrame(index=[f"{stem}{index}" for index, stem in enumerate(stems)]))
    adata.obs["kind"] = ["A"] * 600 + ["B"] * 600
    tl.coexpression(adata, "kind", fdr=0.001)
    tl.modules(adata)
    return adata


@pytest.fixture(scope="module")
def tested(analysed):
    """A test of A against B on the first 24 genes, in which the edges among OWN are gained."""
    settings = {"method": "network", "genes": analysed.var_names[:24], "n_perms": 39, "sparsity": 0.5}
    return tl.differential_coexpression(analysed, "kind", case="A", reference="B", copy=True, **settings)


def stem(name):
    return name.rstrip("0123456789")


def module_of_gene(adata, group):
    return get.modules(adata, group).set_index("gene")["module"]


@pytest.mark.parametrize("check", [drawing.check_heatmap, drawing.check_edges, drawing.check_shapes])
def test_the_plots_of_all_groups_show_the_stored_networks(analysed, check):
    check(analysed)


def test_heatmap_shows_the_connected_genes_by_module(analysed):
    ax = pl.heatmap(analysed, "A", show=False)
    genes = tick_labels(ax.yaxis)
    assert sorted(genes) == sorted(analysed.var_names[:19])
    np.testing.assert_array_equal(image_values(ax), signed_strengths(get.network(analysed, "A"), genes))
    assert ax.images[0].colorbar.ax.get_ylabel().startswith("strength")

    modules = module_of_gene(analysed, "A")[genes]
    assert modules.is_monotonic_increasing
    assert texts(ax) == ["M1", "M2", "M3"]
    for bar, (module, colour) in zip(ax.patches, MODULE_COLOURS.items(), strict=True):
        rows = np.flatnonzero(modules == module)
        assert (bar.get_y(), bar.get_height(), to_hex(bar.get_facecolor())) == (rows[0] - 0.5, len(rows), colour)

    ax = pl.heatmap(analysed, "A", value="score", show=False)
    np.testing.assert_array_equal(image_values(ax), get.matrix(analysed, "A").loc[genes, genes])
    assert ax.images[0].colorbar.ax.get_ylabel() == "aLDG"


def test_a_small_heatmap_has_genes_of_every_module(analysed):
    genes = tick_labels(pl.heatmap(analysed, "A", n_genes=15, show=False).yaxis)
    assert module_of_gene(analysed, "A")[genes].value_counts().to_dict() == {"M1": 5, "M2": 5, "M3": 5}


def test_plots_work_before_modules_are_found(analysed):
    adata = tl.coexpression(analysed, "kind", groups="B", fdr=0.001, score=0, copy=True)
    genes = tick_labels(pl.heatmap(adata, "B", show=False).yaxis)
    stems = [stem(gene) for gene in genes if "BENT" not in gene]
    assert stems in (["UP"] * 6 + ["DOWN"] * 6, ["DOWN"] * 6 + ["UP"] * 6)
    named = texts(pl.network(adata, "B", show=False))
    assert len(named) > 10
    assert set(named) <= set(genes)


def test_the_network_shows_every_module_and_styles_by_shape(analysed):
    ax = pl.network(analysed, "A", show=False)
    assert legend_colours(ax) == MODULE_COLOURS | {"falling": BLUE, "non-monotone": GREEN}
    solid, falling, non_monotone, dots = ax.collections
    edges = by_pair(get.network(analysed, "A"))
    for shape, lines in {"rising": solid, "falling": falling, "non-monotone": non_monotone}.items():
        assert {edges[pair].shape for pair in joined_genes(ax, lines) if None not in pair} == {shape}
    for pair, strength in zip(joined_genes(ax, solid), solid.get_array(), strict=True):
        assert None in pair or strength == edges[pair].strength
    assert (to_hex(falling.get_color()[0]), to_hex(non_monotone.get_color()[0])) == (BLUE, GREEN)
    assert colour_bars(ax) == [("strength", (0, max(edge.strength for edge in edges.values())))]
    n_lines = sum(len(lines.get_segments()) for lines in (solid, falling, non_monotone))
    assert ax.get_title() == f"A\n19 genes, {n_lines} of {len(edges)} edges"

    colour_at = dict(zip(map(tuple, points(dots)), face_colours(dots), strict=True))
    modules = module_of_gene(analysed, "A")
    for name in ax.texts:
        assert colour_at[tuple(name.xy)] == MODULE_COLOURS[modules[name.get_text()]]
    hubs = get.modules(analysed, "A").query("hub")["gene"]
    assert {name.get_text() for name in ax.texts if name.get_fontweight() == "bold"} == set(hubs)


def test_a_difference_leaves_out_what_neither_side_supports(analysed):
    ax = pl.difference(analysed, "A", "B", n_genes=6, show=False)
    assert {stem(gene) for gene in tick_labels(ax.xaxis)} == {"OWN"}
    assert np.nanmin(image_values(ax)) > 0.15
    ax = pl.difference(analysed, "A", "B", genes=["UP0", "UP1", "N50"], show=False)
    assert np.isfinite(image_values(ax)).sum() == 2
    assert np.nanmax(np.abs(image_values(ax))) < 0.06
    assert legend_colours(ax) == {"no edge on either side": LIGHT_GREY}


def test_a_difference_of_groups_subtracts_their_strengths(analysed):
    drawing.check_difference_of_groups(analysed, "B", "A")


def test_a_near_miss_is_no_difference(analysed):
    adata = tl.coexpression(analysed, "kind", fdr=1, score=0, copy=True)
    both = get.network(adata, genes="UP0").query("gene_b == 'UP1'")
    tl.coexpression(adata, "kind", fdr=both["pval_adj"].prod() ** 0.5, score=0)
    assert len(get.network(adata, genes="UP0").query("gene_b == 'UP1'")) == 1
    ax = pl.difference(adata, "A", "B", genes=["UP0", "UP1"], show=False)
    assert np.nanmax(np.abs(image_values(ax))) == pytest.approx(np.ptp(both["strength"]), abs=1e-6)


def test_the_plots_of_a_test_show_the_stored_changes(tested):
    assert len(get.differential_edges(tested, max_pval_adj=0.05)) >= 15
    drawing.check_plots_of_test(tested)


def test_gene_pairs_draws_a_change_in_both_conditions(tested):
    reference, case = panels(pl.gene_pairs(tested, key="aldg_diff", n_top=1, show=False))
    change = get.differential_edges(tested).iloc[0]
    pair = [change["gene_a"], change["gene_b"]]
    for ax, kind in ((reference, "B"), (case, "A")):
        assert [ax.get_xlabel(), ax.get_ylabel(), ax.get_title()] == [*pair, f"{kind}\n600 cells"]
        np.testing.assert_allclose(points(ax.collections[0]), tested[tested.obs["kind"] == kind, pair].X, rtol=1e-6)
    assert texts(reference)[1] == f"tested trend\n{change['reference']:z.2f}"
    assert texts(case)[1] == f"tested trend\n{change['case']:.2f}\ngained\nadj. p {change['pval_adj']:.1g}"


def test_gene_pairs_prints_the_edge_and_draws_the_trend(analysed):
    drawing.check_gene_pairs(analysed, n_top=2)
    ax = pl.gene_pairs(analysed, ("UP0", "BENT12"), groups="A", trend=True, show=False)
    means = ax.lines[0].get_ydata()
    assert means[3:5].max() < min(means[0], means[-1])
    assert means.mean() == pytest.approx(analysed.X[:600, 12].mean())
    assert texts(pl.gene_pairs(analysed, ("UP0", "N50"), groups="A", show=False))[1] == "no edge"


def test_edges_of_the_users_pairs(analysed):
    ax = pl.edges(analysed, [("OWN13", "OWN14"), ("UP0", "DOWN6")], show=False)
    assert tick_labels(ax.yaxis) == [f"OWN13{DASH}OWN14", f"UP0{DASH}DOWN6"]
    assert tick_labels(ax.xaxis) == ["A (600)", "B (600)"]
    assert {"rising", "falling"} <= set(legend_labels(ax))
    dots = ax.collections[0]
    colours = dict(zip(map(tuple, points(dots).tolist()), face_colours(dots), strict=True))
    del colours[1, 0]  # the one that is not supported
    assert colours == {(0, 0): RED, (0, 1): BLUE, (1, 1): BLUE}
    assert dots.get_facecolors()[:, 3].tolist() == [1, 1, 0.25, 1]
    strength = analysed.varp["aldg_network_A"]
    assert dots.get_sizes()[0] / dots.get_sizes()[1] == pytest.approx(strength[13, 14] / strength[0, 6], rel=1e-5)


def test_edges_starts_with_the_strongest_and_has_no_gene_more_than_twice(analysed):
    best = get.network(analysed, "A").iloc[0]
    pairs = [label.split(DASH) for label in tick_labels(pl.edges(analysed, n_top=3, show=False).yaxis)]
    assert len(pairs) == len(set(map(frozenset, pairs))) == 6
    assert pairs[0] == [best["gene_a"], best["gene_b"]]
    assert pd.Series(np.ravel(pairs)).value_counts().max() <= 2


def test_shapes_names_the_non_monotone_edges(analysed):
    ax = pl.shapes(analysed, "A", n_labels=3, show=False)
    edges = get.network(analysed, "A")
    assert sum(len(points(dots)) for dots in ax.collections) == len(edges)
    named = edges.query("shape == 'non-monotone'").head(3)
    for name, line, edge in zip(ax.texts[::2], ax.texts[1::2], named.itertuples(), strict=True):
        assert name.get_text().split(DASH) == [edge.gene_a, edge.gene_b]
        assert line.xy == (edge.trend, edge.strength)


@pytest.fixture(scope="module")
def noise():
    return tl.coexpression(anndata.AnnData(np.random.default_rng(0).normal(size=(80, 12))), copy=True)


@pytest.mark.parametrize("plot", [pl.heatmap, pl.network, pl.edges, pl.shapes, pl.gene_pairs])
def test_no_edge_is_explained(noise, plot):
    with pytest.raises(ValueError, match=r"[Nn]o (supported )?edge"):
        plot(noise)
