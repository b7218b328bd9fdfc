"""What all plots share: text that fits, names that stay distinct, and the arguments `ax`, `show` and `save`."""

import warnings

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scanpy as sc
from drawing import close_figures  # noqa: F401
from matplotlib.text import Text

from sc_aldg import datasets, pl, tl
from sc_aldg.pl._colours import module_colours
from sc_aldg.pl._text import shorten

LONG = "Cells of a $very$ long and winding name, second subtype"
AWKWARD_PAIR = ("A$x^$", "ENSG00000007312_CD79B_long_suffix")
LOOKALIKES = [
    f"the very naive thymus-derived {marker}-positive, alpha-beta T cell of blood" for marker in ("CD4", "CD8")
]


@pytest.fixture(scope="module")
def crowded():
    """Ten groups and 900 genes, some with awkward names."""
    adata = datasets.planted_modules(160, n_genes=900, n_cell_types=10, mean_count=10, depth_sd=0)
    adata.var_names = [*AWKWARD_PAIR, *adata.var_names[2:]]
    adata.obs["cell_type"] = adata.obs["cell_type"].cat.rename_categories({"A": LONG})
    return adata


@pytest.fixture(scope="module")
def many_genes(crowded):
    """A run on all genes in two groups."""
    with warnings.catch_warnings(action="ignore"):
        adata = tl.coexpression(crowded, "cell_type", groups=[LONG, "B"], threshold="local_test", copy=True)
        tl.modules(adata, groups=LONG)
    return adata


@pytest.fixture(scope="module")
def many_groups(crowded):
    """A run and a differential test in all groups, on the first 100 genes."""
    adata = crowded[:, :100].copy()
    with warnings.catch_warnings(action="ignore"):
        tl.coexpression(adata, "cell_type", threshold="local_test")
        settings = {"groupby": "cell_type", "genes": adata.var_names[:60], "n_perms": 19, "max_cells": 40}
        tl.differential_coexpression(adata, "condition", case="stim", reference="ctrl", **settings)
    return adata


@pytest.fixture(scope="module")
def small():
    """A run on 8 genes, in two groups whose names differ only in the middle."""
    adata = datasets.planted_modules(200, n_genes=8, module_size=2, mean_count=10, depth_sd=0)
    adata.obs["cell_type"] = adata.obs["cell_type"].cat.rename_categories(LOOKALIKES)
    tl.coexpression(adata, "cell_type")
    return adata


PLOTS_OF_MANY_GENES = {
    "900 genes": lambda adata: pl.heatmap(adata, [LONG, "B"], network=False, show=False),
    "modules": lambda adata: pl.heatmap(adata, [LONG, "B"], show=False),
    "with sources": lambda adata: pl.difference(adata, LONG, "B", sources=True, show=False),
    "network": lambda adata: pl.network(adata, LONG, show=False),
}
PLOTS_OF_MANY_GROUPS = {
    "one pair": lambda adata: pl.gene_pairs(
        adata, AWKWARD_PAIR, color="cell_type", measures=["pearson", "hhg"], show=False
    ),
    "twelve pairs": lambda adata: pl.gene_pairs(adata, n_top=12, color="gap", show=False),
    "pairs by groups": lambda adata: pl.gene_pairs(
        adata, [AWKWARD_PAIR, adata.var_names[2:4]], groupby="cell_type", show=False
    ),
    "ten genes": lambda adata: pl.heatmap(adata, genes=adata.var_names[:10], show=False),
    "edges": lambda adata: pl.edges(adata, show=False),
    "shapes": lambda adata: pl.shapes(adata, show=False),
    "difference": lambda adata: pl.difference(adata, LONG, "B", genes=adata.var_names[:10], show=False),
    "stored test": lambda adata: pl.difference(adata, n_genes=10, show=False),
    "leverage": lambda adata: pl.differential_genes(adata, show=False),
    "curve": lambda adata: pl.threshold_curve(adata, AWKWARD_PAIR, LONG, show=False),
}
CROWDED_PLOTS = PLOTS_OF_MANY_GENES | PLOTS_OF_MANY_GROUPS


def render_texts(figure, monkeypatch):
    """Render the figure, and return its texts and their boxes, as texts x (left, bottom, right, top) in pixels."""
    texts = []
    boxes = []
    draw = Text.draw

    def draw_and_record(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text():
            texts.append(text.get_text())
            boxes.append(text.get_window_extent(renderer).extents)

    monkeypatch.setattr(Text, "draw", draw_and_record)
    figure.canvas.draw()
    return texts, np.array(boxes)


def overlapping(texts, boxes):
    """Return the pairs of texts whose boxes overlap by half a pixel or more."""
    starts = boxes[:, :2]
    ends = boxes[:, 2:]
    overlaps = (starts[:, None] + 0.5 <= ends) & (starts <= ends[:, None] - 0.5)  # texts x texts x (x, y)
    return [(texts[first], texts[second]) for first, second in np.argwhere(np.triu(overlaps.all(axis=2), 1))]


@pytest.mark.parametrize("scanpy_style", [False, True])
@pytest.mark.parametrize("plot", CROWDED_PLOTS)
def test_text_neither_overlaps_nor_is_clipped_and_nothing_changes(request, monkeypatch, plot, scanpy_style):
    adata = request.getfixturevalue("many_genes" if plot in PLOTS_OF_MANY_GENES else "many_groups")
    with mpl.rc_context():
        if scanpy_style:
            sc.pl.set_rcParams_scanpy()
        settings = dict(mpl.rcParams)
        keys = set(adata.uns)
        scores = adata.varp["aldg_B"].copy()
        figure = CROWDED_PLOTS[plot](adata).figure
        assert dict(mpl.rcParams) == settings
        assert set(adata.uns) == keys
        assert (adata.varp["aldg_B"] != scores).nnz == 0
        texts, boxes = render_texts(figure, monkeypatch)
    assert len(texts) > 8
    is_inside = (boxes[:, :2] >= figure.bbox.min).all(axis=1) & (boxes[:, 2:] <= figure.bbox.max).all(axis=1)
    assert [texts[index] for index in np.flatnonzero(~is_inside)] == []
    assert overlapping(texts, boxes) == []


@pytest.mark.parametrize("max_length", [14, 20, 28])
def test_shortened_names_stay_distinct(max_length):
    names = [
        f"{state} thymus-derived {marker}-positive, {chains} T cell of the blood"
        for state in ("naive", "effector memory")
        for marker in ("CD4", "CD8", "CD40")
        for chains in ("alpha-beta", "gamma-delta")
    ]
    names += ["x" * 40, "x" * 41, "x" * 20 + "y" + "x" * 20]
    assert len({shorten(name, max_length, names) for name in names}) == len(names)


@pytest.mark.parametrize("plot", [pl.edges, pl.difference, pl.heatmap, pl.shapes])
def test_groups_that_differ_only_in_the_middle_are_told_apart(small, plot):
    groups = LOOKALIKES if plot is pl.difference else []
    figure = plot(small, *groups, show=False).figure
    texts = " ".join(text.get_text() for text in figure.findobj(Text))
    assert "CD4" in texts
    assert "CD8" in texts


@pytest.mark.parametrize(
    ("plot", "arguments", "settings"),
    [
        (pl.gene_pairs, [("LIN1", "LIN2")], {"color": "cell_type"}),
        (pl.difference, LOOKALIKES, {}),
        (pl.network, [LOOKALIKES[0]], {}),
        (pl.threshold_curve, [("LIN1", "LIN2"), LOOKALIKES[0]], {}),
    ],
)
def test_ax_and_show(small, monkeypatch, plot, arguments, settings):
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(1))
    figure, (left, right) = plt.subplots(1, 2)
    assert plot(small, *arguments, ax=right, **settings) is right
    assert right.has_data()
    assert not left.has_data()
    assert plt.get_fignums() == [figure.number]
    assert not shown
    assert plot(small, *arguments, **settings) is None
    assert shown == [1]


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
def test_save_follows_scanpy(small, tmp_path, monkeypatch, save, written):
    monkeypatch.chdir(tmp_path)
    pl.heatmap(small, LOOKALIKES[0], genes=["LIN1", "LIN2"], save=save, show=False)
    assert [path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*.*")] == written


@pytest.fixture
def set_in_scanpy():
    """Change scanpy's settings for one test. `monkeypatch` cannot put them back."""
    before = {}

    def change(**settings):
        for name, value in settings.items():
            before[name] = getattr(sc.settings, name)
            setattr(sc.settings, name, value)

    yield change
    for name, value in before.items():
        setattr(sc.settings, name, value)


@pytest.mark.parametrize(("save", "written"), [(None, ["aldg_heatmap_run1.png"]), (False, [])])
def test_autosave_follows_scanpy(small, tmp_path, set_in_scanpy, save, written):
    set_in_scanpy(autosave=True, figdir=tmp_path, plot_suffix="_run1", file_format_figs="png")
    pl.heatmap(small, LOOKALIKES[0], genes=["LIN1", "LIN2"], save=save, show=False)
    assert [path.name for path in tmp_path.iterdir()] == written


def test_colours_are_the_same_under_the_preset_of_scanpy_2(set_in_scanpy, monkeypatch):
    if not hasattr(sc, "Preset"):
        pytest.skip("takes scanpy 1.13")
    names = [f"M{number}" for number in range(1, 30)]
    expected = module_colours(names)
    # The preset asks for several large packages, none of which has a part in colours
    monkeypatch.setattr("scanpy._settings.presets._missing_scanpy2_deps", list)
    set_in_scanpy(preset=sc.Preset.ScanpyV2Preview)
    assert module_colours(names) == expected
