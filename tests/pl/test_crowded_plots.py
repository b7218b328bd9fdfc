"""Plots of runs with several groups, or with more modules than fit."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from drawing import close_figures, face_colours, panels, points, texts  # noqa: F401
from generated import log_normalised, programme_counts
from matplotlib.colors import to_rgb

from sc_aldg import AldgWarning, datasets, get, pl, tl
from sc_aldg.pl._colours import module_colours


@pytest.fixture(scope="module")
def three_groups():
    adata = datasets.planted_modules(300, n_cell_types=3, mean_count=10)
    adata = adata[(adata.obs["cell_type"] != "A") | (np.arange(adata.n_obs) % 2 == 0)].copy()
    return tl.coexpression(adata, "cell_type", n_top_genes=40, copy=True)


def drawn(figure):
    return [(ax.get_title().split("\n")[0], ax.get_xlabel(), ax.get_ylabel()) for ax in panels(figure)]


def test_default_panels_are_spread_over_the_groups(three_groups):
    best = {group: get.network(three_groups, group, n_top=2).iloc[:, :3].values.tolist() for group in "ABC"}
    found = drawn(pl.gene_pairs(three_groups, show=False))
    assert sorted(found) == sorted(tuple(row) for rows in best.values() for row in rows)
    assert sorted(found[:3]) == [tuple(rows[0]) for rows in best.values()]


def test_a_tables_pairs_are_drawn_in_their_own_groups(three_groups):
    table = pd.DataFrame({"group": ["C", "A", "C"], "gene_a": ["LIN1", "LIN1", "LIN3"], "gene_b": "LIN2"})
    figure = pl.gene_pairs(three_groups, table, show=False)
    assert drawn(figure) == list(table.itertuples(index=False, name=None))
    n_cells = three_groups.obs["cell_type"].value_counts()
    assert [len(points(ax.collections[0])) for ax in panels(figure)] == n_cells[table["group"]].tolist()


def test_a_table_of_another_run_finds_its_column(three_groups):
    adata = tl.coexpression(three_groups, "condition", adjust_for="cell_type", score=0, key_added="other", copy=True)
    table = get.network(adata, key="other", n_top=1)
    assert drawn(pl.gene_pairs(adata, table, show=False)) == list(table.iloc[:, :3].itertuples(index=False, name=None))
    with pytest.warns(AldgWarning, match="all cells are drawn together"):
        pl.gene_pairs(three_groups, table, show=False)


def test_a_network_of_many_modules_draws_those_that_fit_and_names_every_gene():
    adata = log_normalised(programme_counts(1500, sizes=(9,) * 14, n_genes=500, sd=0.8)[0])
    tl.coexpression(adata, n_top_genes=200, score=0)
    tl.modules(adata)
    assert len(get.module_summary(adata)) == 14
    ax = pl.network(adata, show=False)
    colours = pd.Series(face_colours(ax.collections[-1]))
    assert "the 9 largest of 14 modules; 5 left out" in ax.get_title()
    assert colours.nunique() == 9 and colours.value_counts().min() >= 6 and len(set(texts(ax))) == len(colours)
    assert "left out" not in pl.network(adata, n_labels=100, show=False).get_title()


def test_no_two_modules_have_like_colours():
    colours = np.array([to_rgb(colour) for colour in module_colours(f"M{number}" for number in range(1, 31)).values()])
    assert min(np.linalg.norm(first - second) for first, second in combinations(colours, 2)) > 0.15
