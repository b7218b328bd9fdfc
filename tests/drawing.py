"""Read back what a plot has drawn, and check it against the tables of `get`.

Nothing here renders a figure, since that is what makes a plot slow. Each `check_` function makes one plot of stored
results, compares it with them, and closes it.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex

from sc_aldg import get, pl

RED = "#d55e00"
BLUE = "#0072b2"
GREEN = "#009e73"
GREY = "#bbbbbb"
LIGHT_GREY = "#e4e4e4"
SHAPE_COLOURS = {"rising": RED, "falling": BLUE, "non-monotone": GREEN}
DASH = " \N{EN DASH} "


@pytest.fixture(autouse=True)
def close_figures():
    """Close all figures after each test of a file that imports this."""
    yield
    plt.close("all")


def panels(drawn):
    """Return the axes of a plot's Axes or Figure, without those of the colour bars."""
    return [ax for ax in drawn.figure.axes if ax.get_label() != "<colorbar>"]


def colour_bars(drawn):
    """Return the label and the limits of each colour bar."""
    return [(ax.get_ylabel(), ax.get_ylim()) for ax in drawn.figure.axes if ax.get_label() == "<colorbar>"]


def tick_labels(axis):
    return [text.get_text() for text in axis.get_ticklabels()]


def texts(ax):
    return [text.get_text() for text in ax.texts]


def legend_of(drawn):
    """Return a plot's only legend, whether it belongs to the figure or to a panel."""
    legends = drawn.figure.legends + [ax.get_legend() for ax in panels(drawn) if ax.get_legend()]
    (legend,) = legends
    return legend


def legend_labels(drawn):
    return [text.get_text() for text in legend_of(drawn).texts]


def legend_colours(drawn):
    """Return the colour of each entry of the legend, by its label."""
    colours = {}
    for label, handle in zip(legend_labels(drawn), legend_of(drawn).legend_handles, strict=True):
        colours[label] = to_hex(handle.get_color() if hasattr(handle, "get_color") else handle.get_facecolor())
    return colours


def image_values(ax):
    """Return a panel's matrix, with NaN where it is blank."""
    return ax.images[0].get_array().filled(np.nan)


def image_table(ax):
    """Return a panel's matrix, labelled by its ticks."""
    return pd.DataFrame(image_values(ax), tick_labels(ax.yaxis), tick_labels(ax.xaxis))


def points(dots):
    """Return the x and y of each dot of a scatter."""
    return np.asarray(dots.get_offsets())


def face_colours(dots):
    """Return the colour of each dot of a scatter that was given colours, and not values to map."""
    colours = np.broadcast_to(dots.get_facecolors(), (len(points(dots)), 4))
    return [to_hex(colour) for colour in colours]


def grid_places(ax, dots):
    """Return the labels of the row and the column of each dot of a dot plot."""
    rows = tick_labels(ax.yaxis)
    columns = tick_labels(ax.xaxis)
    return [(rows[int(y)], columns[int(x)]) for x, y in points(dots)]


def joined_genes(ax, lines):
    """Return the pair of genes that each line of a network joins. A gene that has no name beside it is None."""
    gene_at = {tuple(text.xy): text.get_text() for text in ax.texts}
    return [frozenset(gene_at.get(tuple(end)) for end in ends) for ends in lines.get_segments()]


def by_pair(edges):
    """Return the rows of a table of edges, by their pair of genes in either order."""
    return {frozenset((edge.gene_a, edge.gene_b)): edge for edge in edges.itertuples()}


def signed_strengths(edges, genes):
    """Return one group's table of edges as genes x genes: negative for a falling edge, and 0 for no edge."""
    matrix = pd.DataFrame(0.0, genes, genes)
    for edge in edges.itertuples():
        if edge.gene_a in genes and edge.gene_b in genes:
            strength = -edge.strength if edge.shape == "falling" else edge.strength
            matrix.at[edge.gene_a, edge.gene_b] = strength
            matrix.at[edge.gene_b, edge.gene_a] = strength
    return matrix


def edges_by_group(adata):
    """Return the table of edges of each group that has any, in the order of the groups' names."""
    return dict(list(get.network(adata).astype({"group": str}).groupby("group")))


def check_plots_of_network(adata):
    """Check the four plots that draw the networks of all groups."""
    check_heatmap(adata)
    check_edges(adata)
    check_shapes(adata)
    check_gene_pairs(adata, n_top=2)


def check_plots_of_test(adata):
    """Check the two plots of a differential test of the network."""
    check_difference_of_test(adata)
    check_differential_genes(adata)


def check_heatmap(adata):
    """Each panel holds its group's signed strengths, on one scale around 0."""
    figure = pl.heatmap(adata, show=False).figure
    networks = edges_by_group(adata)
    axes = {ax.get_title().split("\n")[0]: ax for ax in panels(figure)}
    assert set(axes) == set(networks)
    largest = max(np.nanmax(np.abs(image_values(ax))) for ax in axes.values())
    for group, ax in axes.items():
        expected = signed_strengths(networks[group], tick_labels(ax.yaxis))
        assert expected.any(axis=None)
        pd.testing.assert_frame_equal(image_table(ax).fillna(0), expected, check_dtype=False, check_exact=True)
        assert ax.images[0].get_clim() == (-largest, largest)
    plt.close(figure)


def check_edges(adata):
    """The opaque dots are the edges, with their shape as colour and their strength as area."""
    ax = pl.edges(adata, show=False)
    edges = {group: by_pair(table) for group, table in edges_by_group(adata).items()}
    dots = ax.collections[0]
    strengths = []
    areas = []
    for index, (row, column) in enumerate(grid_places(ax, dots)):
        group = column.rpartition(" (")[0]
        edge = edges[group].get(frozenset(row.split(DASH)))
        colour = dots.get_facecolors()[index]
        assert colour[3] == (0.25 if edge is None else 1)
        if edge is not None:
            assert to_hex(colour) == SHAPE_COLOURS[edge.shape]
            strengths.append(edge.strength)
            areas.append(dots.get_sizes()[index])
    assert len(areas) >= len(tick_labels(ax.yaxis)) > 0
    np.testing.assert_allclose(np.divide(areas, max(areas)), np.divide(strengths, max(strengths)), rtol=1e-5)
    assert f"strength {max(strengths):.2f}" in legend_labels(ax)
    plt.close(ax.figure)


def check_shapes(adata):
    """Each edge is a dot at its trend and strength, in the colour of its shape, inside limits that all panels share."""
    figure = pl.shapes(adata, show=False).figure
    networks = edges_by_group(adata)
    axes = {ax.get_title().split("\n")[0]: ax for ax in panels(figure)}
    assert set(axes) == set(networks)
    for group, ax in axes.items():
        edges = networks[group]
        for dots, (shape, colour) in zip(ax.collections, SHAPE_COLOURS.items(), strict=True):
            np.testing.assert_array_equal(points(dots), edges.loc[edges["shape"] == shape, ["trend", "strength"]])
            assert to_hex(dots.get_facecolors()[0]) == colour
        n_non_monotone = (edges["shape"] == "non-monotone").sum()
        assert ax.get_title() == f"{group}\n{n_non_monotone} of {len(edges)} non-monotone"
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("trend", "strength")
        assert edges["trend"].between(*ax.get_xlim()).all()
        assert edges["strength"].between(*ax.get_ylim()).all()
    assert len({(ax.get_xlim(), ax.get_ylim()) for ax in axes.values()}) == 1
    assert legend_colours(figure) == SHAPE_COLOURS
    plt.close(figure)


def check_gene_pairs(adata, n_top):
    """The panels are each group's strongest edges in turn, with the network's verdict printed beside them."""
    figure = pl.gene_pairs(adata, n_top=n_top, show=False).figure
    edges = get.network(adata)
    expected = edges.assign(turn=edges.groupby("group").cumcount()).sort_values("turn", kind="stable").head(n_top)
    for ax, edge in zip(panels(figure), expected.itertuples(), strict=True):
        assert (ax.get_xlabel(), ax.get_ylabel()) == (edge.gene_a, edge.gene_b)
        assert ax.get_title() == f"{edge.group}\n{len(points(ax.collections[0])):,} cells"
        assert texts(ax)[1] == f"{edge.shape}\nstrength {edge.strength:.2f}\nadj. p {edge.pval_adj:.1g}"
    plt.close(figure)


def check_network(adata, group):
    """Each solid line between named genes is a rising edge, coloured by its strength."""
    ax = pl.network(adata, group, show=False)
    edges = by_pair(get.network(adata, group))
    solid = ax.collections[0]
    strengths = dict(zip(joined_genes(ax, solid), solid.get_array(), strict=True))
    named = [pair for pair in strengths if None not in pair]
    assert named
    for pair in named:
        assert (edges[pair].shape, edges[pair].strength) == ("rising", strengths[pair])
    assert ax.get_title().endswith(f" of {len(edges)} edges")
    plt.close(ax.figure)


def check_difference_of_groups(adata, group_a, group_b, tolerance=1e-5):
    """Only edges are drawn, and one that both groups have shows the difference of its stored strengths."""
    ax = pl.difference(adata, group_a, group_b, show=False)
    genes = tick_labels(ax.yaxis)
    first = signed_strengths(get.network(adata, group_a), genes).to_numpy()
    second = signed_strengths(get.network(adata, group_b), genes).to_numpy()
    np.testing.assert_array_equal(np.isfinite(image_values(ax)), (first != 0) | (second != 0))
    in_both = (first != 0) & (second != 0)
    assert in_both.any()
    np.testing.assert_allclose(image_values(ax)[in_both], (first - second)[in_both], atol=tolerance)
    assert ax.get_title() == f"strength\n{group_a} \N{MINUS SIGN} {group_b}"
    plt.close(ax.figure)


def check_difference_of_test(adata):
    """Each group's panel holds the case minus the reference, with a dot on every significant change."""
    figure = pl.difference(adata, show=False).figure
    tests = get.differential_test(adata).sort_values("group")
    for ax, test in zip(panels(figure), tests.itertuples(), strict=True):
        assert f"p = {test.pval:.2g}" in ax.get_title()
        genes = tick_labels(ax.yaxis)
        expected = get.matrix(adata, test.group, key="aldg_diff").reindex(index=genes, columns=genes).to_numpy()
        is_shown = np.isfinite(image_values(ax))
        assert is_shown.any()
        np.testing.assert_allclose(image_values(ax)[is_shown], expected[is_shown], atol=1e-6)

        changes = get.differential_edges(adata, test.group).query("pval_adj <= 0.05")
        dotted = {frozenset(place) for place in grid_places(ax, ax.collections[0])}
        assert dotted == {pair for pair in by_pair(changes) if pair <= set(genes)}
    plt.close(figure)


def check_differential_genes(adata):
    """Each group's bars are its genes' leverages from the top down, red for those that gained edges."""
    figure = pl.differential_genes(adata, show=False).figure
    tests = get.differential_test(adata).sort_values("group")
    for ax, test in zip(panels(figure), tests.itertuples(), strict=True):
        genes = get.differential_genes(adata, test.group).query("leverage > 0").head(15)
        assert tick_labels(ax.yaxis) == list(genes["gene"])
        assert ax.yaxis_inverted()
        assert [bar.get_width() for bar in ax.patches] == list(genes["leverage"])
        assert [to_hex(bar.get_facecolor()) for bar in ax.patches] == list(np.where(genes["change"] > 0, RED, BLUE))
        assert ax.get_title().split() == f"{test.group} p = {test.pval:.2g}, adjusted {test.pval_adj:.2g}".split()
    plt.close(figure)
