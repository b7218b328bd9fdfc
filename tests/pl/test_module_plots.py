"""What the plots of modules draw."""

import anndata
import numpy as np
import pandas as pd
import pytest
from drawing import (
    GREY,
    close_figures,  # noqa: F401
    colour_bars,
    face_colours,
    legend_labels,
    panels,
    points,
    texts,
    tick_labels,
)
from matplotlib import colormaps
from matplotlib.colors import Normalize, to_hex

from sc_aldg import get, pl, tl

DAGGER = "\N{DAGGER}"
CONDITION_COLOURS = {"ctrl": "#112233", "stim": "#aabbcc"}
PAIRED = {"reference": "ctrl", "sample_key": "sample", "pair_key": "donor"}
GENE_SETS = {"shared": ["g0", "g1", "g2", "g3"], "raised": ["g16", "g17", "g18", "g19"]}


@pytest.fixture(scope="module")
def analysed():
    """Four modules: one of both types, one of A alone, one that `stim` raises, and B's markers as ambient RNA in A."""
    rng = np.random.default_rng(0)
    n_cells = 900
    obs = pd.DataFrame(
        {
            "type": pd.Categorical(rng.choice(["A", "B"], n_cells)),
            "condition": pd.Categorical(rng.choice(["ctrl", "stim"], n_cells)),
            "donor": rng.choice(list("pqrst"), n_cells),
        }
    )
    obs["sample"] = obs["donor"] + obs["condition"].astype(str)
    is_a = (obs["type"] == "A").to_numpy()
    rates = np.full((n_cells, 100), 4.0)
    rates[:, :6] *= rng.lognormal(0, 0.6, (n_cells, 1))
    rates[is_a, 8:14] *= rng.lognormal(0, 0.6, (is_a.sum(), 1))
    rates[:, 16:22] *= rng.lognormal(0, 0.6, (n_cells, 1))
    rates[obs["condition"] == "stim", 16:22] *= 3
    rates[:, 24:30] = np.where(is_a, rng.exponential(1.5, n_cells), 40)[:, None]
    counts = rng.poisson(rates)
    obs["total_counts"] = counts.sum(axis=1) + 2000  # with the genes that were dropped
    X = np.log1p(counts / obs[["total_counts"]].to_numpy() * 1e4).astype(np.float32)
    adata = anndata.AnnData(X, obs.rename(index=str), pd.DataFrame(index=[f"g{gene}" for gene in range(100)]))
    adata.uns["condition_colors"] = list(CONDITION_COLOURS.values())

    tl.coexpression(adata, "type", adjust_for="sample", score=0)
    tl.modules(adata)
    tl.differential_modules(adata, "condition", **PAIRED)
    tl.project_modules(adata, GENE_SETS, "type", adjust_for="sample")
    tl.differential_modules(adata, "condition", key="projected", **PAIRED)
    return adata


def module_titles(ax):
    """Return the name of the module in each row, without its mark and its hubs."""
    return [label.split(":")[0].rstrip(DAGGER) for label in tick_labels(ax.yaxis)]


def dot_colours(ax, rows):
    """Return the colour of every dot, by its module and its column. `rows` names the modules."""
    columns = tick_labels(ax.xaxis)
    colours = {}
    for dots in ax.collections:
        for (x, y), colour in zip(points(dots), face_colours(dots), strict=True):
            colours[rows[int(y)], columns[int(x)]] = colour
    return colours


def expected_colours(rows, columns, values, pval_adj, cmap, limits):
    """Return what `dot_colours` should: a value's colour if it is significant, and otherwise grey."""
    colours = [to_hex(colour) for colour in colormaps[cmap](Normalize(*limits)(values.to_numpy()))]
    return dict(zip(zip(rows, columns, strict=True), np.where(pval_adj <= 0.05, colours, GREY), strict=True))


def test_modules_shows_each_modules_cohesion_in_each_group(analysed):
    ax = pl.modules(analysed, show=False)
    table = get.module_preservation(analysed)
    assert 0 < (table["pval_adj"] <= 0.05).sum() < len(table)
    limits = (0, table["cohesion"].max())
    assert colour_bars(ax) == [("cohesion", limits)]
    rows = module_titles(ax)
    titles = table["group"] + " " + table["module"]
    expected = expected_colours(titles, table["in_group"], table["cohesion"], table["pval_adj"], "Reds", limits)
    assert dot_colours(ax, rows) == expected

    # A thick rim marks the group in which a module was found
    not_significant, significant = ax.collections
    assert not_significant.get_sizes()[0] < significant.get_sizes()[0]
    for (x, y), rim in zip(points(significant), significant.get_linewidths(), strict=True):
        assert (rim > 1) == rows[int(y)].startswith(tick_labels(ax.xaxis)[int(x)])
    assert legend_labels(ax) == [
        "adj. p \N{LESS-THAN OR EQUAL TO} 0.05",
        "adj. p > 0.05",
        "where it was found",
        f"{DAGGER} another group's RNA?",
    ]


def test_modules_are_named_by_their_hubs_and_marked_if_foreign(analysed):
    ax = pl.modules(analysed, "A", cmap="Blues", vmax=0.1, show=False)
    summary = get.module_summary(analysed, "A")
    assert summary["foreign_to"].dropna().tolist() == ["B"]
    expected = []
    for module in summary.itertuples():
        mark = DAGGER if module.foreign_to == "B" else ""
        hubs = module.hubs.split(", ")[:3]
        expected.append(f"A {module.module}{mark}: {', '.join(hubs)}")
    assert tick_labels(ax.yaxis) == expected
    assert ax.yaxis_inverted()
    assert colour_bars(ax) == [("cohesion", (0, 0.1))]
    assert to_hex(colormaps["Blues"](1.0)) in face_colours(ax.collections[1])


def test_the_heatmap_and_the_network_mark_a_foreign_module(analysed):
    (module,) = get.module_summary(analysed, "A").dropna(subset="foreign_to")["module"]
    ax = pl.heatmap(analysed, "A", show=False)
    assert [text for text in texts(ax) if DAGGER in text] == [module + DAGGER]
    assert legend_labels(ax) == [f"{DAGGER} like another group's RNA"]
    ax = pl.network(analysed, "A", n_labels=0, show=False)
    assert [label for label in legend_labels(ax) if DAGGER in label] == [
        f"{module} {DAGGER} like B",
        f"{DAGGER} like another group's RNA",
    ]


def test_many_projected_modules_go_on_in_a_second_panel(analysed):
    gene_sets = {f"set{first}": [f"g{first}", f"g{first + 1}", f"g{first + 2}"] for first in range(51)}
    adata = tl.project_modules(analysed, gene_sets, "type", groups="A", adjust_for="sample", copy=True)
    figure = pl.modules(adata, key="projected", show=False)
    left, right = panels(figure)
    assert module_titles(left) + module_titles(right) == list(gene_sets)
    for ax in (left, right):
        assert set(dot_colours(ax, module_titles(ax))) == {(title, "A") for title in module_titles(ax)}
    assert "where it was found" not in legend_labels(figure)


@pytest.mark.parametrize("key", ["aldg", "projected"])
def test_differential_modules_shows_each_change_on_its_measures_scale(analysed, key):
    figure = pl.differential_modules(analysed, key=key, show=False)
    tests = get.differential_modules(analysed, key=key).astype({"group": str, "module": str, "case": str})
    assert 0 < (tests["pval_adj"] <= 0.05).sum() < len(tests)
    if key == "projected":  # each module is tested in every group
        tests = tests.assign(row=tests["module"], column=tests["group"])
    else:
        tests = tests.assign(row=tests["group"] + " " + tests["module"], column=tests["case"])

    axes = panels(figure)
    rows = module_titles(axes[0])
    assert tick_labels(axes[1].yaxis) == []
    bar_labels = {"activity": "log2 fold change from ctrl", "cohesion": "change from ctrl"}
    for ax, bar, (measure, bar_label) in zip(axes, colour_bars(figure), bar_labels.items(), strict=True):
        table = tests[tests["measure"] == measure]
        largest = table["difference"].abs().max()
        limits = (-largest, largest)
        assert (ax.get_title(), bar) == (measure, (bar_label, limits))
        expected = expected_colours(
            table["row"], table["column"], table["difference"], table["pval_adj"], "RdBu_r", limits
        )
        assert dot_colours(ax, rows) == expected


def test_module_samples_draws_the_stored_samples_in_pairs(analysed):
    figure = pl.module_samples(analysed, "raised", "B", key="projected", show=False)
    of_module = "module == 'raised' and group == 'B'"
    samples = analysed.uns["projected"]["differential_modules"]["samples"].query(of_module)
    pval_adj = get.differential_modules(analysed, key="projected").query(of_module).set_index("measure")["pval_adj"]
    axis_labels = {"activity": "activity (log2)", "cohesion": "cohesion"}
    for ax, (measure, axis_label) in zip(panels(figure), axis_labels.items(), strict=True):
        assert ax.get_title() == f"raised in B\nadj. p = {pval_adj[measure]:.2g}"
        assert (ax.get_xlabel(), ax.get_ylabel(), tick_labels(ax.xaxis)) == ("condition", axis_label, ["ctrl", "stim"])

        dots = ax.collections[0]
        x, y = points(dots).T
        np.testing.assert_array_equal(y, samples[measure])
        np.testing.assert_allclose(x, samples["level"], atol=0.15)
        assert len(set(x)) == 10
        assert face_colours(dots) == [CONDITION_COLOURS["stim" if level else "ctrl"] for level in samples["level"]]
        np.testing.assert_array_equal(pd.Series(dots.get_sizes()).rank(), samples["n_cells"].rank())
        for line, (_, pair) in zip(ax.lines, samples.groupby("pair"), strict=True):
            np.testing.assert_array_equal(line.get_xydata(), points(dots)[samples.index.get_indexer(pair.index)])


def test_a_numeric_trait_is_drawn_along_its_values(analysed):
    adata = analysed.copy()
    adata.obs["age"] = adata.obs["donor"].map({"p": 20.0, "q": 35.0, "r": 41.0, "s": 58.0, "t": 70.0}).astype(float)
    tl.differential_modules(adata, "age", sample_key="donor", key="projected", groups="A")
    ax = pl.module_samples(adata, "shared", key="projected", show=False)
    samples = adata.uns["projected"]["differential_modules"]["samples"].query("module == 'shared'")
    np.testing.assert_array_equal(points(ax.collections[0]), samples[["level", "activity"]])
    assert sorted(samples["level"]) == [20, 35, 41, 58, 70]
    assert (ax.get_xlabel(), len(ax.lines)) == ("age", 0)
    ((bar_label, _),) = colour_bars(pl.differential_modules(adata, key="projected", show=False))
    assert bar_label == "log2 fold change per unit of age"


def test_module_samples_refuses_an_unknown_module(analysed):
    with pytest.raises(KeyError, match="'raised'"):
        pl.module_samples(analysed, "Raised", key="projected")
