"""What the plots draw from the cells' values and from stored scores."""

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from drawing import (
    BLUE,
    GREY,
    RED,
    by_pair,
    close_figures,  # noqa: F401
    colour_bars,
    image_values,
    joined_genes,
    legend_colours,
    legend_labels,
    panels,
    points,
    texts,
    tick_labels,
)
from generated import awkward_genes, gene_names
from matplotlib.colors import to_rgba

from sc_aldg import AldgWarning, datasets, get, pl, stats, tl


@pytest.fixture(scope="module")
def scored():
    """A run on 50 cells of A and 60 of the 100 of B. Gene g8 is constant, and so is g2 in A. Copy it to change it."""
    obs = pd.DataFrame({"kind": pd.Categorical(["A", "B", "B"] * 50), "batch": ["p"] * 70 + ["q"] * 80})
    X = awkward_genes(150, negative=False).astype(np.float32)
    X[obs["kind"] == "A", 2] = 0
    adata = anndata.AnnData(X, obs.rename(index="c{}".format), pd.DataFrame(index=gene_names(9)))
    tl.coexpression(adata, "kind", max_cells=60, adjust_for="batch")
    return adata


def test_gene_pairs_draws_the_cells_and_spreads_only_zeros(adata):
    x, y = adata.X[:, [0, 7]].T
    ax = pl.gene_pairs(adata, ("g0", "g7"), measures=["pearson", "mic"], show=False)
    dots = points(ax.collections[0])
    np.testing.assert_array_equal(np.maximum(dots, 0), np.c_[x, y])
    assert len(set(dots[y == 0, 1])) == (y == 0).sum() > 20
    assert ax.get_ylim()[0] < dots[:, 1].min()
    assert tick_labels(ax.yaxis)[0] == "0"
    assert dots[y == 0, 1].min() < ax.get_yticks()[0] < dots[y == 0, 1].max()
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("g0", "g7", "150 cells")
    assert texts(ax)[0].split("\n") == [
        f"aLDG {stats.aldg(x, y, names=['g0', 'g7']).statistic:.3f}",
        f"Pearson {np.corrcoef(x, y)[0, 1]:.3f}",
        f"MIC {stats.dependence(x, y, 'mic'):.3f}",
    ]
    exact = pl.gene_pairs(adata, ("g0", "g7"), spread_zeros=False, size=5, show=False).collections[0]
    np.testing.assert_array_equal(points(exact), np.c_[x, y])
    assert exact.get_sizes().tolist() == [5]


def test_printed_scores_are_the_stored_ones(scored):
    figure = pl.gene_pairs(scored, n_top=5, network=False, color="edge", show=False)
    edges = get.edges(scored)
    in_turns = edges.iloc[np.argsort(edges.groupby("group").cumcount().to_numpy(), kind="stable")]
    for ax, edge in zip(panels(figure), in_turns.head(5).itertuples(), strict=True):
        assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()[0]) == (edge.gene_a, edge.gene_b, edge.group)
        assert texts(ax)[0] == f"aLDG (adj.) {edge.score:.3f}"
        assert np.mean(ax.collections[0].get_array()) == pytest.approx(edge.score)
        np.testing.assert_allclose(ax.collections[0].to_rgba(np.array([0, 1])), [to_rgba(GREY), to_rgba(RED)])
    assert legend_colours(figure) == {"edge": RED, "no edge": GREY}


def test_gene_pairs_warns_if_the_values_have_changed(scored):
    adata = scored.copy()
    adata.X = np.random.default_rng(0).permuted(adata.X, axis=0)
    with pytest.warns(AldgWarning, match="have changed"):
        pl.gene_pairs(adata, n_top=1, show=False)


def test_pairs_by_groups_with_controls(scored):
    pairs = [("g0", "g3"), ("g1", "g5")]
    axes = panels(pl.gene_pairs(scored, pairs, groupby="kind", shuffled=True, spread_zeros=False, show=False))
    assert [ax.get_subplotspec().get_geometry()[:2] for ax in axes] == [(2, 4)] * 8
    assert [ax.get_title() for ax in axes[:4]] == [
        "A\n50 cells",
        "A\n50 cells, shuffled",
        "B\n60 cells",
        "B\n60 cells, shuffled",
    ]
    real = points(axes[0].collections[0])
    control = points(axes[1].collections[0])
    np.testing.assert_array_equal(real, scored[scored.obs["kind"] == "A", ["g0", "g3"]].X)
    np.testing.assert_array_equal(real[:, 0], control[:, 0])
    assert (real[:, 1] != control[:, 1]).any()
    assert sorted(real[:, 1]) == sorted(control[:, 1])
    assert len({(ax.get_xlim(), ax.get_ylim()) for ax in axes[:4]}) == 1


def test_cells_get_scanpys_colours_of_their_labels(adata):
    colours = {"A": "#112233", "B": "#aabbcc"}
    adata.uns["kind_colors"] = list(colours.values())
    ax = pl.gene_pairs(adata, ("g0", "g3"), color="kind", show=False)
    dots = ax.collections[0]
    kind_at = dict(zip(adata.X[:, 0], adata.obs["kind"], strict=True))
    expected = [to_rgba(colours[kind_at[x]]) for x in points(dots)[:, 0].astype(np.float32)]
    np.testing.assert_allclose(dots.to_rgba(dots.get_array()), expected)
    assert list(legend_colours(ax).items()) == list(colours.items())


def test_cells_are_coloured_by_their_gap(adata):
    x, y = adata.X[:, [0, 3]].T
    dots = pl.gene_pairs(adata, ("g0", "g3"), color="gap", show=False).collections[0]
    np.testing.assert_allclose(dots.get_array(), np.sort(stats.aldg(x, y).gaps))
    assert dots.norm.vmin == -dots.norm.vmax
    assert dots.colorbar.ax.get_ylabel() == "local density gap"


def test_cells_are_coloured_by_a_number_with_the_largest_on_top(adata):
    depth = adata.obs["depth"].to_numpy()
    dots = pl.gene_pairs(adata, ("g0", "g3"), color="depth", show=False).collections[0]
    assert dots.get_clim() == (depth.min(), depth.max())
    np.testing.assert_array_equal(dots.get_array(), np.sort(depth))
    np.testing.assert_array_equal(points(dots)[:, 0], adata.X[np.argsort(depth), 0])


def test_100000_points_make_a_small_pdf(tmp_path):
    adata = anndata.AnnData(np.random.default_rng(0).normal(size=(100_000, 2)).clip(0))
    ax = pl.gene_pairs(adata, ("0", "1"), show=False, save=tmp_path / "a.pdf")
    assert len(points(ax.collections[0])) == 100_000
    assert (tmp_path / "a.pdf").stat().st_size < 300_000


def test_heatmap_shares_order_and_scale_and_greys_unscored_genes(scored):
    figure = pl.heatmap(scored, network=False, show=False)
    axes = panels(figure)
    genes = tick_labels(axes[0].xaxis)
    assert genes == tick_labels(axes[1].yaxis)
    assert len(genes) == 8
    limits = (0, get.edges(scored)["score"].max())
    for ax, group in zip(axes, "AB", strict=True):
        np.testing.assert_array_equal(image_values(ax), get.matrix(scored, group).reindex(index=genes, columns=genes))
        assert ax.images[0].get_clim() == limits
    assert [ax.get_title() for ax in axes] == ["A\n50 cells", "B\n60 cells"]
    assert colour_bars(figure) == [("aLDG", limits)]
    assert np.isnan(image_values(axes[0])[genes.index("g2")]).all()
    assert tuple(axes[0].images[0].cmap.get_bad()) == to_rgba(GREY)
    assert legend_colours(figure) == {"not scored": GREY}


def test_heatmap_takes_the_users_genes_and_colours(scored):
    genes = ["g3", "g0", "g1"]
    ax = pl.heatmap(scored, "B", network=False, genes=genes, cluster=False, cmap="magma", vmax=0.001, show=False)
    assert tick_labels(ax.xaxis) == genes
    np.testing.assert_array_equal(image_values(ax), get.matrix(scored, "B").loc[genes, genes])
    image = ax.images[0]
    assert (image.cmap.name, image.get_clim(), image.colorbar.extend) == ("magma", (0, 0.001), "max")


def test_heatmap_clusters_modules_together():
    adata = datasets.planted_modules(600, n_cell_types=1, mean_count=10)
    adata = adata[:, np.random.default_rng(0).permutation(100)].copy()
    adata.var["symbol"] = adata.var_names.str.lower()
    tl.coexpression(adata, adjust_for="total_counts")
    ax = pl.heatmap(adata, n_genes=16, network=False, gene_symbols="symbol", show=False)
    stems = [name[:3] for name in tick_labels(ax.xaxis)]
    assert stems in (["lin"] * 8 + ["fol"] * 8, ["fol"] * 8 + ["lin"] * 8)


def test_difference_of_two_groups(scored):
    gap = get.matrix(scored, "A") - get.matrix(scored, "B")
    ax = pl.difference(scored, "A", "B", network=False, show=False)
    genes = tick_labels(ax.xaxis)
    np.testing.assert_array_equal(image_values(ax), gap.loc[genes, genes])
    largest = gap.abs().max().max()
    assert ax.images[0].get_clim() == (-largest, largest)
    assert ax.get_title() == "aLDG\nA \N{MINUS SIGN} B"
    assert legend_colours(ax) == {"not scored": GREY}


def test_absolute_difference_beside_its_sources(scored):
    gap = get.matrix(scored, "A") - get.matrix(scored, "B")
    figure = pl.difference(scored, "A", "B", network=False, absolute=True, sources=True, n_genes=3, show=False)
    first, second, difference = panels(figure)
    genes = tick_labels(difference.xaxis)
    assert set(genes) == set((gap**2).sum().nlargest(3).index)
    np.testing.assert_array_equal(image_values(first), get.matrix(scored, "A").loc[genes, genes])
    np.testing.assert_array_equal(image_values(difference), np.abs(image_values(first) - image_values(second)))
    assert difference.images[0].get_clim()[0] == 0
    assert first.images[0].get_clim() == second.images[0].get_clim()
    assert (first.get_title(), second.get_title()) == ("A\n50 cells", "B\n60 cells")
    assert "3 most changed of 8" in difference.get_xlabel()
    assert [label for label, _ in colour_bars(figure)] == ["absolute difference in aLDG", "aLDG"]


def test_difference_of_measures_and_unequal_sizes(scored):
    adata = tl.coexpression(scored, "kind", method="pearson", copy=True)
    aldg, pearson = panels(pl.difference(adata, "A", "B", key=["aldg", "pearson"], network=False, show=False))
    genes = tick_labels(aldg.xaxis)
    assert tick_labels(pearson.xaxis) == genes
    gap = get.matrix(adata, "A", key="pearson") - get.matrix(adata, "B", key="pearson")
    np.testing.assert_array_equal(image_values(pearson), gap.loc[genes, genes])
    assert pearson.images[0].colorbar.ax.get_ylabel() == "difference in Pearson"
    tl.coexpression(adata, "kind")
    with pytest.warns(AldgWarning, match="max_cells=50"):
        pl.difference(adata, "A", "B", network=False, show=False)


def test_plots_of_a_stored_test(adata):
    tl.differential_coexpression(adata, "batch", case="p", reference="q", n_perms=19, sparsity=0.7)
    ax = pl.difference(adata, show=False)
    genes = tick_labels(ax.xaxis)
    np.testing.assert_allclose(image_values(ax), get.matrix(adata, key="aldg_diff").loc[genes, genes], atol=1e-7)
    assert ax.get_title() == f"aLDG\np = {get.differential_test(adata)['pval'][0]:.2g}\np \N{MINUS SIGN} q"

    ax = pl.differential_genes(adata, n_genes=3, show=False)
    top = get.differential_genes(adata).head(3)
    assert tick_labels(ax.yaxis) == list(top["gene"])
    assert ax.yaxis_inverted()
    assert [bar.get_width() for bar in ax.patches] == list(top["leverage"])
    assert [bar.get_facecolor() == to_rgba(RED) for bar in ax.patches] == list(top["change"] > 0)
    assert legend_colours(ax) == {"stronger in p": RED, "stronger in q": BLUE}

    reference, case = panels(pl.gene_pairs(adata, key="aldg_diff", n_top=1, show=False))
    change = get.differential_edges(adata).iloc[0]
    assert texts(reference)[1] == f"tested aLDG\n{change['reference']:.2f}"
    assert texts(case)[1] == f"tested aLDG\n{change['case']:.2f}\nadj. p {change['pval_adj']:.1g}"


def test_network_joins_the_right_genes(scored):
    ax = pl.network(scored, "B", network=False, n_top=6, show=False)
    edges = get.edges(scored, "B", n_top=6)
    lines = ax.collections[0]
    scores = dict(zip(joined_genes(ax, lines), lines.get_array(), strict=True))
    assert scores == {pair: edge.score for pair, edge in by_pair(edges).items()}
    assert colour_bars(ax) == [("aLDG", (0, edges["score"].max()))]
    assert ax.get_title() == f"B\n{len({*edges['gene_a'], *edges['gene_b']})} genes, 6 edges"


def test_threshold_curve(adata):
    x = adata.X[:, 0]
    y = x + adata.X[:, 4] / 4
    adata.X[:, 4] = y
    ax = pl.threshold_curve(adata, ("g0", "g4"), n_shuffles=7, show=False)
    assert len(ax.lines) == 1 + 7 + 4
    thresholds, curve = ax.lines[0].get_data()
    assert list(curve[1::30]) == pytest.approx([stats.aldg(x, y, threshold=t).statistic for t in thresholds[1::30]])
    assert all(line.get_ydata().sum() < curve.sum() for line in ax.lines[1:8])
    for line in ax.lines[8:]:
        rule, score = line.get_label().split(": ")
        result = stats.aldg(x, y, threshold=rule, names=["g0", "g4"])
        assert (line.get_xdata()[0], score) == (result.threshold, f"{result.statistic:.3f}")
        assert result.threshold < ax.get_xlim()[1]
    assert (ax.get_title(), ax.get_xlabel(), ax.get_ylabel()) == ("g0 and g4", "threshold t", "aLDG")
    assert legend_labels(ax) == ["observed", "shuffled"] + [line.get_label() for line in ax.lines[8:]]
    assert len(set(legend_colours(ax).values())) == 6


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda adata: pl.heatmap(adata, ax=plt.gca()), ValueError, "one panel"),
        (lambda adata: pl.difference(adata, "A", key="aldg"), ValueError, "two different groups"),
        (lambda adata: pl.difference(adata), KeyError, "No results"),
        (lambda adata: pl.gene_pairs(adata, ("g0", "G1")), KeyError, "'g1'"),
        (lambda adata: pl.gene_pairs(adata, ("g0", "g1"), color="Kind"), KeyError, "'kind'"),
        (lambda adata: pl.gene_pairs(adata, ("g0", "g1"), colour="kind"), TypeError, "`colour`"),
        (lambda adata: pl.network(adata, "A", min_score=2), ValueError, "No edge"),
        (lambda adata: pl.threshold_curve(adata, ("g0", "g8")), ValueError, "no score"),
    ],
)
def test_refusals(scored, call, error, words):
    with pytest.raises(error, match=words):
        call(scored)
