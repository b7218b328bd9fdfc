"""The ties that change along a trajectory, as tables and graphs."""

import numbers
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata.select.gene_sets import match_terms
from .._anndata.select.genes import as_names, find_genes
from .._anndata.store.foreign import with_foreign_to
from .._anndata.store.keys import DYNAMIC
from .._anndata.store.reader import read_record
from .._anndata.store.record import Record
from .._anndata.store.tables import name_edges
from .._anndata.store.trajectory import programme_name, read_dynamic_edges, read_group_rows, read_window_edges
from .._messages import check_choice, check_count, check_number
from .._modules.module import Module
from .._trajectory.stretches import PATTERNS
from .._typing import Array, Labels
from ._graph import as_graph
from ._module_summary import LISTED_HUBS, best_terms

if TYPE_CHECKING:
    import networkx as nx

_CORE_SHARE = 0.1  # of the first hub's summed change, which a gene needs to count towards a programme
_SUMMARY_COLUMNS = ["group", "programme", "n_genes", "n_edges", "hubs", "pattern", "start", "end", "inside", "outside"]


def dynamic_edges(
    adata: AnnData,
    group: Labels | None = None,
    *,
    key: str = "dynamic",
    max_pval_adj: float | None = None,
    pattern: str | Iterable[str] | None = None,
    programme: str | Iterable[str] | None = None,
    genes: Iterable[str] | None = None,
    n_top: int | None = None,
    gene_symbols: str | None = None,
) -> pd.DataFrame:
    """Return the pairs of genes whose tie changes along the trajectory, clearest first.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.tl.dynamic_coexpression`.
    group
        One group or several; by default all.
    key
        The key of the results.
    max_pval_adj
        Keep only the edges that pass this false discovery rate, which should be stricter than the run's ``fdr``.
    pattern, programme
        Keep only the edges with these values in those columns.
    genes
        Keep only the edges that have one of these genes.
    n_top
        Keep only so many of each group.
    gene_symbols
        A column of ``var`` that names the genes; by default the one that the run used.

    Returns
    -------
    ``group``, ``gene_a``, ``gene_b``
        A row for each edge.
    ``pattern``
        A tie that holds only in its stretch ``"forms"``, ``"breaks"`` or is ``"transient"``. One that holds outside it
        too gets ``"stronger"`` or ``"weaker"``, or ``"flips"`` its sign.
    ``start``, ``end``
        The stretch in which the tie is strongest, in the units of the time. For a flip, that before it.
    ``change``
        The later correlation less the earlier. For a stretch in the middle, the correlation inside less that outside.
    ``pval``, ``pval_adj``
        The test of a change, and the lowest false discovery rate at which the edge is kept.
    ``inside``, ``outside``
        The correlation in the stretch, and in all other cells. It is negative where one gene falls as the other rises.
    ``programme``, ``foreign_to``
        Its row of :func:`dynamic_summary`, and as in :func:`network`.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.trajectory()
    >>> sc_aldg.tl.dynamic_coexpression(adata, "pseudotime")
    >>> sc_aldg.get.dynamic_edges(adata, pattern="forms", n_top=1)["gene_a"].str[:4].tolist()
    ['LATE']
    """
    record = read_record(adata, key, DYNAMIC)
    if max_pval_adj is not None:
        check_number("max_pval_adj", max_pval_adj, 0, 1)
    if n_top is not None:
        check_count("n_top", n_top)
    patterns = PATTERNS if pattern is None else as_names(pattern, "pattern")
    for name in patterns:
        check_choice("pattern", name, PATTERNS)
    tables = {name: _edge_table(record, name) for name in record.group_names(group)}
    known_programmes = sorted({name for table in tables.values() for name in table["programme"]})
    programmes = known_programmes if programme is None else as_names(programme, "programme")
    for name in programmes:
        check_choice("programme", name, known_programmes)
    wanted_genes = np.arange(adata.n_vars)
    if genes is not None:
        wanted_genes = find_genes(adata, as_names(genes, "genes"), record.symbols_column(gene_symbols))
        untested = np.setdiff1d(wanted_genes, np.concatenate([record.scored_genes(name) for name in tables]))
        if len(untested) == len(wanted_genes):
            raise ValueError("None of `genes` was tested. Name them in the run, or follow them with `get.edge_curves`.")

    for name, table in tables.items():
        is_kept = table["pattern"].isin(patterns) & table["programme"].isin(programmes)
        is_kept &= table["gene_a"].isin(wanted_genes) | table["gene_b"].isin(wanted_genes)
        if max_pval_adj is not None:
            is_kept &= table["pval_adj"] <= max_pval_adj
        tables[name] = table[is_kept].iloc[:n_top]
    return name_edges(tables, record.gene_labels(gene_symbols), "pval", np.negative)


def dynamic_summary(
    adata: AnnData,
    group: Labels | None = None,
    *,
    key: str = "dynamic",
    terms: Any = None,
    gene_symbols: str | None = None,
    gene_map: Any = None,
) -> pd.DataFrame:
    """Return a row for each programme: a set of genes whose ties change at about the same time.

    Parameters
    ----------
    adata, group, key, gene_symbols
        As in :func:`dynamic_edges`.
    terms, gene_map
        Gene sets to name the programmes by, as in :func:`module_summary`.

    Returns
    -------
    ``group``, ``programme``, ``n_genes``, ``n_edges``, ``hubs``
        Programmes are called ``"P1"``, ``"P2"``, ... by falling number of edges. The hubs are the genes with the
        largest sum of absolute changes. ``n_genes`` and ``terms`` take only the genes with a tenth of the first hub's.
    ``pattern``, ``start``, ``end``
        The commonest pattern of its edges, and the median start and end of those that have it.
    ``inside``, ``outside``
        The median correlation of its edges in their stretches, taken as positive, and in the other cells.
    ``term``, ``term_pval_adj``
        With ``terms``, as in :func:`module_summary`.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.trajectory()
    >>> sc_aldg.tl.dynamic_coexpression(adata, "pseudotime")
    >>> sorted(sc_aldg.get.dynamic_summary(adata)["pattern"])
    ['breaks', 'flips', 'forms', 'transient']
    """
    record = read_record(adata, key, DYNAMIC)
    labels = record.gene_labels(gene_symbols)
    rows = []
    as_modules = []
    for name in record.group_names(group):
        all_edges = read_dynamic_edges(record, name)
        for number, edges in all_edges[all_edges["programme"] > 0].groupby("programme"):
            genes = _core_genes(edges)
            pattern = edges["pattern"].value_counts().idxmax()
            start, end = edges.loc[edges["pattern"] == pattern, ["start", "end"]].median()
            inside = edges["inside"].abs().median()
            outside = (edges["outside"] * np.sign(edges["inside"])).median()
            hubs = ", ".join(labels[genes[:LISTED_HUBS]])
            rows.append(
                (name, programme_name(number), len(genes), len(edges), hubs, pattern, start, end, inside, outside)
            )
            as_modules.append(Module(name, programme_name(number), genes))
    table = pd.DataFrame(rows, columns=_SUMMARY_COLUMNS)
    if terms is None:
        return table
    gene_sets = match_terms(adata, terms, gene_map, record.symbols_column(gene_symbols))
    return table.join(best_terms(record, as_modules, gene_sets))


def dynamic_graph(
    adata: AnnData,
    time: float | None = None,
    group: Labels | None = None,
    *,
    key: str = "dynamic",
    n_top: int | None = None,
    gene_symbols: str | None = None,
) -> "nx.Graph":
    """Return the network at one time, or all the changing edges, as a graph like that of :func:`graph`.

    Parameters
    ----------
    adata, key, gene_symbols
        As in :func:`dynamic_edges`.
    time
        The trajectory is cut into eight windows of equally many cells, and this picks the nearest. The graph has the
        ties that pass a test in that window, steady ones too, and the changing edges whose stretch covers it. Without
        it, the graph has all edges of :func:`dynamic_edges`.
    group
        It may be left out if there is only one.
    n_top
        Keep only so many edges: the strongest in a window, or else the clearest.

    Returns
    -------
    A graph whose ``start`` and ``end`` are those of the window. Edges carry their ``correlation`` there, and its
    absolute value as ``weight``. Those that change also carry the columns of :func:`dynamic_edges`. Without ``time``,
    the weight is the absolute ``change``.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.trajectory()
    >>> sc_aldg.tl.dynamic_coexpression(adata, "pseudotime")
    >>> [sc_aldg.get.dynamic_graph(adata, time).has_edge("EARLY1", "EARLY2") for time in (0.1, 0.9)]
    [True, False]
    """
    record = read_record(adata, key, DYNAMIC)
    name = record.one_group(group)
    if n_top is not None:
        check_count("n_top", n_top)
    changing = _edge_table(record, name)
    if time is None:
        edges = changing.assign(weight=changing["change"].abs())
        return as_graph(record, name, edges.iloc[:n_top], record.gene_labels(gene_symbols))

    windows = read_group_rows(record, "windows", name)
    if not isinstance(time, numbers.Real) or not np.isfinite(time):
        raise ValueError(f"`time` must be a value of {record.params['time']!r}, not {time!r}.")
    distance = np.maximum(windows["start"] - time, time - windows["end"])  # negative inside the window
    span = windows["end"].max() - windows["start"].min()
    if distance.min() > span / 2:
        raise ValueError(
            f"`time={time}` is far outside {record.params['time']!r}, which runs from {windows['start'].min():g} to "
            f"{windows['end'].max():g} here. Pass a time in those units."
        )
    window = windows.loc[distance.idxmin()]
    edges = _edges_in_window(record, name, window, changing).iloc[:n_top]
    graph = as_graph(record, name, edges.assign(weight=edges["correlation"].abs()), record.gene_labels(gene_symbols))
    graph.graph.update(start=float(window["start"]), end=float(window["end"]))
    return graph


def _edge_table(record: Record, group: str) -> pd.DataFrame:
    """Return one group's rows of `dynamic_edges`, with genes as positions in `var`."""
    table = read_dynamic_edges(record, group)
    table["programme"] = pd.Series([programme_name(number) for number in table["programme"]], table.index, object)
    return with_foreign_to(record, group, table)


def _edges_in_window(record: Record, group: str, window: pd.Series, changing: pd.DataFrame) -> pd.DataFrame:
    """Return the ties that hold in a row of the table of windows, strongest first, with their rows of `changing`."""
    edges = read_window_edges(record, group, int(window["window"])).merge(changing, how="outer")
    # A whole stretch may show a tie that is too weak for one window's cells
    covers_window = (edges["start"] <= window["start"]) & (edges["end"] >= window["end"])
    edges["correlation"] = edges["correlation"].fillna(edges["inside"].where(covers_window))
    return edges.dropna(subset="correlation").sort_values("correlation", key=abs, ascending=False, kind="stable")


def _core_genes(edges: pd.DataFrame) -> Array:
    """Return the positions in `var` of a programme's main genes, by the falling sum of their edges' changes."""
    ends = np.concatenate([edges["gene_a"], edges["gene_b"]])
    summed_change = np.bincount(ends, np.tile(edges["change"].abs(), 2))
    # A strong hub is tied to hundreds of genes, most of which have few other edges
    genes = np.flatnonzero(summed_change >= _CORE_SHARE * summed_change.max())
    return np.asarray(genes[np.argsort(-summed_change[genes], kind="stable")])
