"""What the plots of ties along a trajectory draw."""

import numpy as np
import pytest
from drawing import DASH, close_figures, colour_bars, panels, points, tick_labels  # noqa: F401

from sc_aldg import datasets, get, pl, tl


@pytest.fixture(scope="module")
def followed():
    return tl.dynamic_coexpression(datasets.trajectory(), "pseudotime", copy=True)


def test_programmes_are_bands_in_the_order_of_time(followed):
    ax = pl.dynamic_edges(followed, show=False)
    summary = get.dynamic_summary(followed).sort_values(["start", "end"])
    assert [label.split(":")[0] for label in tick_labels(ax.yaxis)] == list(
        summary["programme"] + " " + summary["pattern"]
    )
    assert [list(line.get_xdata()) for line in ax.lines] == summary[["start", "end"]].to_numpy().tolist()
    mesh = ax.collections[0]
    borders = mesh.get_coordinates()[0, :, 0]
    times = (borders[1:] + borders[:-1]) / 2
    for colours, programme in zip(mesh.get_array(), summary.itertuples(), strict=True):
        is_inside = (times > programme.start) & (times < programme.end)
        assert colours[is_inside].mean() == pytest.approx(programme.inside, abs=0.06)
        assert colours[~is_inside].mean() == pytest.approx(programme.outside, abs=0.06)
    assert (ax.get_xlabel(), colour_bars(ax)[0][0]) == ("pseudotime", "correlation")


def test_single_edges_are_bands_of_their_curves(followed):
    pairs = [("LATE2", "LATE1"), ("FLAT1", "STEADY1")]
    ax = pl.dynamic_edges(followed, pairs=pairs, show=False)
    assert tick_labels(ax.yaxis) == [DASH.join(pair) for pair in pairs]
    expected = get.edge_curves(followed, pairs, n_windows=16)["correlation"]
    np.testing.assert_array_equal(ax.collections[0].get_array().ravel(), expected)
    assert [list(line.get_ydata()) for line in ax.lines] == [[0, 0]]
    assert len(pl.dynamic_edges(followed, n_top=7, show=False).lines) == 7


def test_each_tie_stands_above_its_means(followed):
    pairs = [("EARLY1", "EARLY2"), ("STEADY1", "MOVING1"), ("LATE1", "LATE2")]
    axes = panels(pl.edge_curves(followed, pairs, ncols=2, show=False))
    assert len(axes) == 6
    for pair, tie, means in zip(pairs, (axes[0], axes[1], axes[4]), (axes[2], axes[3], axes[5]), strict=True):
        curve = get.edge_curves(followed, pair)
        assert tie.get_title().startswith(DASH.join(pair))
        np.testing.assert_allclose(tie.lines[1].get_xydata(), curve[["time", "correlation"]], atol=1e-5)
        band = tie.collections[0].get_paths()[0].vertices[:, 1]
        assert band.max() == pytest.approx((curve["correlation"] + 1.96 * curve["error"]).max(), abs=1e-5)
        assert [line.get_label() for line in means.lines] == list(pair)
        np.testing.assert_allclose(means.lines[1].get_ydata(), curve["mean_b"], rtol=1e-5)
    assert "breaks" in axes[0].get_title() and len(axes[0].patches) == 1
    assert "no change found" in axes[1].get_title() and not axes[1].patches


def test_a_pair_that_was_not_tested_says_so():
    adata = datasets.trajectory(300)
    tl.dynamic_coexpression(adata, "pseudotime", genes=["FLAT1", "FLAT2"])
    assert pl.edge_curves(adata, ("LATE1", "LATE2"), show=False).axes[0].get_title().endswith("not tested")
    for plot in (pl.dynamic_edges, pl.edge_curves):
        with pytest.raises(ValueError, match="No tie was found to change"):
            plot(adata, show=False)


def test_each_window_shows_its_own_cells(followed):
    axes = panels(pl.edge_windows(followed, ("FLIP10", "FLIP1"), n_windows=2, show=False))
    curve = get.edge_curves(followed, ("FLIP10", "FLIP1"), n_windows=2)
    for ax, window in zip(axes, curve.itertuples(), strict=True):
        cells = followed[followed.obs["pseudotime"].between(window.start, window.end), ["FLIP10", "FLIP1"]]
        np.testing.assert_allclose(points(ax.collections[0]).clip(0), cells.X.toarray())  # zeros lie in a strip below 0
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("FLIP10", "FLIP1")
        assert f"r = {window.correlation:.2f}" in ax.get_title()
