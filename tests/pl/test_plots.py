"""What the plots draw."""

import warnings
from itertools import combinations

import anndata
import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scanpy as sc
from matplotlib.colors import to_rgba
from matplotlib.text import Text

from sc_aldg import AldgWarning, datasets, get, pl, stats, tl

LONG = "Cells of a $very$ long and winding name, second subtype"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def scored(adata):
    adata.X[adata.obs["kind"] == "A", 2] = 0
    tl.coexpression(adata, "kind", max_cells=60, adjust_for="batch")
    return adata


def labels(axis):
    return [text.get_text() for text in axis.get_ticklabels()]


def panels(figure):
    return [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]


def drawn(ax):
    return ax.images[0].get_array().filled(np.nan)


def test_gene_pairs_draws_the_cells_and_spreads_only_zeros(adata):
    x, y = adata.X[:, [0, 7]].T
    ax = pl.gene_pairs(adata, ("g0", "g7"), measures=["pearson", "mic"], show=False)
    dots = np.asarray(ax.collections[0].get_offsets())
    np.testing.assert_array_equal(np.maximum(dots, 0), np.c_[x, y])
    assert len(set(dots[y == 0, 1])) == (y == 0).sum() > 20 and ax.get_ylim()[0] < dots[:, 1].min()
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("g0", "g7", "150 cells")
    assert ax.texts[0].get_text().split("\n") == [
        f"aLDG {stats.aldg(x, y, names=['g0', 'g7']).statistic:.3f}",
        f"Pearson {np.corrcoef(x, y)[0, 1]:.3f}",
        f"MIC {stats.dependence(x, y, 'mic'):.3f}",
    ]
    exact = pl.gene_pairs(adata, ("g0", "g7"), spread_zeros=False, show=False)
    np.testing.assert_array_equal(exact.collections[0].get_offsets(), np.c_[x, y])


def test_printed_scores_are_the_stored_ones(scored):
    figure = pl.gene_pairs(scored, n_top=5, network=False, color="edge", show=False)
    for ax, row in zip(panels(figure), get.edges(scored).head(5).itertuples(), strict=True):
        assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()[0]) == (row.gene_a, row.gene_b, row.group)
        assert ax.texts[0].get_text() == f"aLDG (adj.) {row.score:.3f}"
        assert np.mean(ax.collections[0].get_array()) == pytest.approx(row.score)
    scored.X = np.random.default_rng(0).permuted(scored.X, axis=0)
    with pytest.warns(AldgWarning, match="have changed"):
        pl.gene_pairs(scored, n_top=1, show=False)


def test_pairs_by_groups_with_controls(scored):
    axes = panels(
        pl.gene_pairs(
            scored, [("g0", "g3"), ("g1", "g5")], groupby="kind", shuffled=True, spread_zeros=False, show=False
        )
    )
    assert [ax.get_subplotspec().get_geometry()[:2] for ax in axes] == [(2, 4)] * 8
    assert [ax.get_title() for ax in axes[:4]] == [
        "A\n50 cells",
        "A\n50 cells, shuffled",
        "B\n60 cells",
        "B\n60 cells, shuffled",
    ]
    real, control = (np.asarray(ax.collections[0].get_offsets()) for ax in axes[:2])
    np.testing.assert_array_equal(real[:, 0], control[:, 0])
    assert (real[:, 1] != control[:, 1]).any() and sorted(real[:, 1]) == sorted(control[:, 1])
    assert len({(ax.get_xlim(), ax.get_ylim()) for ax in axes[:4]}) == 1


def test_colours(adata):
    adata.uns["kind_colors"] = ["#112233", "#aabbcc"]
    x, y = adata.X[:, [0, 3]].T
    dots = pl.gene_pairs(adata, ("g0", "g3"), color="kind", show=False).collections[0]
    kinds = dict(zip(x, adata.obs["kind"], strict=True))
    expected = [
        to_rgba("#112233" if kinds[value] == "A" else "#aabbcc") for value in dots.get_offsets()[:, 0].astype("f4")
    ]
    np.testing.assert_allclose(dots.to_rgba(dots.get_array()), expected)
    assert [text.get_text() for text in dots.figure.legends[0].texts] == ["A", "B"]
    dots = pl.gene_pairs(adata, ("g0", "g3"), color="gap", show=False).collections[0]
    np.testing.assert_allclose(dots.get_array(), np.sort(stats.aldg(x, y).gaps))
    assert dots.norm.vmin == -dots.norm.vmax and dots.colorbar.ax.get_ylabel() == "local density gap"
    dots = pl.gene_pairs(adata, ("g0", "g3"), color="depth", show=False).collections[0]
    assert dots.get_clim() == (adata.obs["depth"].min(), adata.obs["depth"].max())


def test_100000_points_make_a_small_pdf(tmp_path):
    adata = anndata.AnnData(np.random.default_rng(0).normal(size=(100_000, 2)).clip(0))
    ax = pl.gene_pairs(adata, ("0", "1"), show=False, save=tmp_path / "a.pdf")
    assert len(ax.collections[0].get_offsets()) == 100_000
    assert (tmp_path / "a.pdf").stat().st_size < 300_000


def test_heatmap_shares_order_and_scale_and_greys_unscored_genes(scored):
    axes = panels(pl.heatmap(scored, network=False, show=False))
    genes = labels(axes[0].xaxis)
    assert genes == labels(axes[1].yaxis) and len(genes) == 8
    for ax, group in zip(axes, "AB", strict=True):
        np.testing.assert_array_equal(drawn(ax), get.matrix(scored, group).reindex(genes).reindex(columns=genes))
        assert ax.images[0].get_clim() == (0, get.edges(scored)["score"].max())
    assert np.isnan(drawn(axes[0])[genes.index("g2")]).all()
    assert tuple(axes[0].images[0].cmap.get_bad()) == to_rgba("#BBBBBB")


def test_heatmap_clusters_modules_together():
    adata = datasets.planted_modules(600, n_cell_types=1, mean_count=10)
    adata = adata[:, np.random.default_rng(0).permutation(100)].copy()
    adata.var["symbol"] = adata.var_names.str.lower()
    tl.coexpression(adata, adjust_for="total_counts")
    stems = [
        name[:3]
        for name in labels(pl.heatmap(adata, n_genes=16, network=False, gene_symbols="symbol", show=False).xaxis)
    ]
    assert stems in (["lin"] * 8 + ["fol"] * 8, ["fol"] * 8 + ["lin"] * 8)


def test_difference_of_two_groups(scored):
    gap = get.matrix(scored, "A") - get.matrix(scored, "B")
    ax = pl.difference(scored, "A", "B", network=False, show=False)
    genes = labels(ax.xaxis)
    np.testing.assert_array_equal(drawn(ax), gap.loc[genes, genes])
    assert ax.images[0].get_clim() == (-gap.abs().max().max(), gap.abs().max().max())
    a, b, last = panels(
        pl.difference(scored, "A", "B", network=False, absolute=True, sources=True, n_genes=3, show=False)
    )
    assert set(labels(last.xaxis)) == set((gap**2).sum().nlargest(3).index)
    np.testing.assert_array_equal(drawn(last), np.abs(drawn(a) - drawn(b)))
    assert last.images[0].get_clim()[0] == 0 and "3 most changed of 8" in last.get_xlabel()


def test_difference_of_measures_and_unequal_sizes(scored):
    tl.coexpression(scored, "kind", method="pearson")
    first, second = panels(pl.difference(scored, "A", "B", key=["aldg", "pearson"], network=False, show=False))
    assert labels(first.xaxis) == labels(second.xaxis)
    assert second.images[0].colorbar.ax.get_ylabel() == "difference in Pearson"
    tl.coexpression(scored, "kind")
    with pytest.warns(AldgWarning, match="max_cells=50"):
        pl.difference(scored, "A", "B", network=False, show=False)


def test_plots_of_a_stored_test(adata):
    tl.differential_coexpression(adata, "batch", case="p", reference="q", n_perms=19, sparsity=0.7)
    ax = pl.difference(adata, show=False)
    genes = labels(ax.xaxis)
    np.testing.assert_allclose(drawn(ax), get.matrix(adata, key="aldg_diff").loc[genes, genes], atol=1e-7)
    assert f"p = {get.differential_test(adata)['pval'][0]:.2g}" in ax.get_title()
    ax, top = pl.differential_genes(adata, n_genes=3, show=False), get.differential_genes(adata).head(3)
    assert labels(ax.yaxis) == list(top["gene"]) and ax.yaxis_inverted()
    assert [bar.get_width() for bar in ax.patches] == list(top["leverage"])
    assert [bar.get_facecolor() == to_rgba("#D55E00") for bar in ax.patches] == list(top["change"] > 0)


def test_network_joins_the_right_genes(scored):
    ax, table = pl.network(scored, "B", network=False, n_top=6, show=False), get.edges(scored, "B", n_top=6)
    gene_at = {tuple(text.xy): text.get_text() for text in ax.texts}
    lines = ax.collections[0]
    found = {
        frozenset(gene_at[tuple(end)] for end in ends): score
        for ends, score in zip(lines.get_segments(), lines.get_array(), strict=True)
    }
    assert found == {frozenset((row.gene_a, row.gene_b)): row.score for row in table.itertuples()}
    assert lines.colorbar.ax.get_ylabel() == "aLDG"


def test_threshold_curve(adata):
    x, y = adata.X[:, [0, 4]].T
    adata.X[:, 4] = y = x + y / 4
    ax = pl.threshold_curve(adata, ("g0", "g4"), n_shuffles=7, show=False)
    t, curve = ax.lines[0].get_data()
    assert list(curve[1::30]) == pytest.approx([stats.aldg(x, y, threshold=each).statistic for each in t[1::30]])
    assert len(ax.lines) == 1 + 7 + 4 and all(line.get_ydata().sum() < curve.sum() for line in ax.lines[1:8])
    for line in ax.lines[8:]:
        rule, score = line.get_label().split(": ")
        result = stats.aldg(x, y, threshold=rule, names=["g0", "g4"])
        assert (line.get_xdata()[0], score) == (result.threshold, f"{result.statistic:.3f}")
        assert result.threshold < ax.get_xlim()[1]


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda a: pl.heatmap(a, ax=plt.gca()), ValueError, "one panel"),
        (lambda a: pl.difference(a, "A", key="aldg"), ValueError, "two different groups"),
        (lambda a: pl.difference(a), KeyError, "No results"),
        (lambda a: pl.gene_pairs(a, ("g0", "G1")), KeyError, "'g1'"),
        (lambda a: pl.gene_pairs(a, ("g0", "g1"), color="Kind"), KeyError, "'kind'"),
        (lambda a: pl.gene_pairs(a, ("g0", "g1"), colour="kind"), TypeError, "`colour`"),
        (lambda a: pl.network(a, "A", min_score=2), ValueError, "No edge"),
        (lambda a: pl.threshold_curve(a, ("g0", "g8")), ValueError, "no score"),
    ],
)
def test_refusals(scored, call, error, words):
    with pytest.raises(error, match=words):
        call(scored)


@pytest.fixture(scope="module")
def crowded():
    adata = datasets.planted_modules(160, n_genes=900, n_cell_types=10, mean_count=10, depth_sd=0)
    adata.var_names = ["A$x^$", "ENSG00000007312_CD79B_long_suffix", *adata.var_names[2:]]
    adata.obs["cell_type"] = adata.obs["cell_type"].cat.rename_categories({"A": LONG})
    with warnings.catch_warnings(action="ignore"):
        tl.coexpression(adata, "cell_type", threshold="local_test")
        tl.modules(adata, groups=LONG)
        settings = {"groupby": "cell_type", "genes": adata.var_names[:60], "n_perms": 19, "max_cells": 40}
        tl.differential_coexpression(adata, "condition", case="stim", reference="ctrl", **settings)
    return adata


PLOTS = {
    "one pair": lambda a, **k: pl.gene_pairs(a, a.var_names[:2], color="cell_type", measures=["pearson", "hhg"], **k),
    "twelve pairs": lambda a, **k: pl.gene_pairs(a, n_top=12, color="gap", **k),
    "pairs by groups": lambda a, **k: pl.gene_pairs(a, [a.var_names[:2], a.var_names[2:4]], groupby="cell_type", **k),
    "ten genes": lambda a, **k: pl.heatmap(a, genes=a.var_names[:10], **k),
    "900 genes": lambda a, **k: pl.heatmap(a, [LONG, "B"], network=False, **k),
    "modules": lambda a, **k: pl.heatmap(a, [LONG, "B"], **k),
    "edges": lambda a, **k: pl.edges(a, **k),
    "shapes": lambda a, **k: pl.shapes(a, **k),
    "difference": lambda a, **k: pl.difference(a, LONG, "B", genes=a.var_names[:10], **k),
    "with sources": lambda a, **k: pl.difference(a, LONG, "B", sources=True, **k),
    "stored test": lambda a, **k: pl.difference(a, n_genes=10, **k),
    "leverage": lambda a, **k: pl.differential_genes(a, **k),
    "network": lambda a, **k: pl.network(a, LONG, **k),
    "curve": lambda a, **k: pl.threshold_curve(a, a.var_names[:2], LONG, **k),
}


def drawn_texts(figure, monkeypatch):
    found, real = [], Text.draw

    def spy(text, renderer):
        real(text, renderer)
        if text.get_visible() and text.get_text():
            found.append((text.get_text(), text.get_window_extent(renderer)))

    monkeypatch.setattr(Text, "draw", spy)
    figure.canvas.draw()
    return found


@pytest.mark.parametrize("scanpy_style", [False, True])
@pytest.mark.parametrize("plot", PLOTS)
def test_text_neither_overlaps_nor_is_clipped_and_nothing_changes(crowded, monkeypatch, plot, scanpy_style):
    with mpl.rc_context():
        if scanpy_style:
            sc.pl.set_rcParams_scanpy()
        settings, keys, edges = dict(mpl.rcParams), set(crowded.uns), crowded.varp["aldg_B"].copy()
        figure = PLOTS[plot](crowded, show=False).figure
        assert dict(mpl.rcParams) == settings and set(crowded.uns) == keys
        assert (crowded.varp["aldg_B"] != edges).nnz == 0
        texts = drawn_texts(figure, monkeypatch)
    assert len(texts) > 8
    assert [
        text for text, box in texts if not (figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max))
    ] == []
    assert [(a, b) for (a, one), (b, other) in combinations(texts, 2) if one.padded(-0.5).overlaps(other)] == []


@pytest.mark.parametrize("plot", ["one pair", "difference", "network", "curve"])
def test_ax_and_show(crowded, monkeypatch, plot):
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(1))
    figure, (left, right) = plt.subplots(1, 2)
    assert PLOTS[plot](crowded, ax=right) is right and right.has_data() and not left.has_data()
    assert plt.get_fignums() == [figure.number] and not shown
    assert PLOTS[plot](crowded) is None and shown == [1]


@pytest.mark.parametrize(
    ("save", "written"),
    [
        (True, ["figures/aldg_heatmap.pdf"]),
        (False, []),
        (".png", ["figures/aldg_heatmap.png"]),
        ("_name.svg", ["figures/aldg_heatmap_name.svg"]),
        ("_name", ["figures/aldg_heatmap_name.pdf"]),
        ("plain.png", ["plain.png"]),
        ("./_here.png", ["_here.png"]),
    ],
)
def test_save_follows_scanpy(adata, tmp_path, monkeypatch, save, written):
    monkeypatch.chdir(tmp_path)
    tl.coexpression(adata)
    pl.heatmap(adata, save=save, show=False)
    assert [path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*.*")] == written
