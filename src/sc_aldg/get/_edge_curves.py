"""`get.edge_curves` and `get.edge_stretch`: single ties along a trajectory, by window and by cell."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata.reopen import reopen_counts, reopen_groups
from .._anndata.select.genes import as_pairs, find_genes
from .._anndata.store.fingerprint import values_changed_error
from .._anndata.store.keys import DYNAMIC
from .._anndata.store.reader import read_record
from .._anndata.store.record import Record
from .._anndata.store.trajectory import read_cell_times, read_dynamic_edges
from .._messages import check_count, not_found
from .._trajectory.curves import pair_curves
from .._trajectory.discovery import Trajectory
from .._trajectory.timeline import WINDOWS
from .._typing import Labels
from ._dynamic import dynamic_summary

_FEWEST_CELLS_PER_WINDOW = 10
_CHECKED_GENES = 10  # of each group's tested ones, by which changed values are noticed


def edge_curves(
    adata: AnnData,
    pairs: Iterable[Sequence[str]],
    group: Labels | None = None,
    *,
    key: str = "dynamic",
    n_windows: int = WINDOWS,
    gene_symbols: str | None = None,
) -> pd.DataFrame:
    """Return the tie of any pairs of genes along the trajectory, with its error and the two genes' means.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.tl.dynamic_coexpression`, and still the same cells and values.
    pairs
        Pairs of genes, whether they were tested or not, or a table from :func:`dynamic_edges`.
    group, key, gene_symbols
        As in :func:`dynamic_edges`.
    n_windows
        Into how many windows of equally many cells the trajectory is cut.

    Returns
    -------
    ``group``, ``gene_a``, ``gene_b``, ``time``, ``start``, ``end``, ``n_cells``
        A row for each pair and window, with the median, first and last time of the window's cells.
    ``correlation``, ``error``
        The correlation once time, size and ``adjust_for`` are taken out of both genes, and its standard error. Counting
        noise lowers it where a gene is rare, and an inexact time raises it where both means move fast.
    ``mean_a``, ``mean_b``
        Each gene's mean count, in a cell of the group's median size.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.trajectory()
    >>> sc_aldg.tl.dynamic_coexpression(adata, "pseudotime")
    >>> curve = sc_aldg.get.edge_curves(adata, [("EARLY1", "EARLY2")], n_windows=2)
    >>> (curve["correlation"] > 3 * curve["error"]).tolist()
    [True, False]
    """
    record = read_record(adata, key, DYNAMIC, check_cells=False)
    check_count("n_windows", n_windows)
    named_pairs = np.array(as_pairs(pairs), object)
    paired_genes = find_genes(adata, named_pairs.ravel(), record.symbols_column(gene_symbols))
    genes, columns = np.unique(paired_genes, return_inverse=True)
    first, second = columns.reshape(-1, 2).T
    labels = record.gene_labels(gene_symbols)[genes]

    names = record.group_names(group)
    checked_genes = [record.scored_genes(name)[:_CHECKED_GENES] for name in names]  # only tested genes have checksums
    selection = reopen_counts(record, reopen_groups(record, names, np.concatenate([genes, *checked_genes])))
    if not selection.reader.source.has_counts:
        raise values_changed_error(record)
    time, size = read_cell_times(record)

    tables = []
    for branch in selection:
        most_windows = len(branch.cells) // _FEWEST_CELLS_PER_WINDOW
        if n_windows > most_windows:
            raise ValueError(
                f"{len(branch.cells)} cells are too few for {n_windows} windows. Ask for up to {most_windows}."
            )
        counts = branch.reader.counts_in(branch.cells, branch.reader.columns(genes))
        trajectory = Trajectory.of(time[branch.cells], counts, size[branch.cells], branch.covariates_beside_size)
        table = pair_curves(trajectory, first, second, n_windows)
        pair = table.pop("pair")
        ends = pd.DataFrame({"group": branch.name, "gene_a": labels[first[pair]], "gene_b": labels[second[pair]]})
        tables.append(ends.join(table))
    return pd.concat(tables, ignore_index=True)


def edge_stretch(
    adata: AnnData,
    edge: str | Sequence[str],
    group: Labels | None = None,
    *,
    key: str = "dynamic",
    gene_symbols: str | None = None,
) -> pd.Series:
    """Return which cells lie in the stretch of a changing edge or of a programme, to draw on a UMAP.

    Parameters
    ----------
    adata, key, gene_symbols
        As in :func:`dynamic_edges`.
    edge
        A pair of genes that :func:`dynamic_edges` lists, or the name of a programme, such as ``"P1"``.
    group
        One group or several; by default all that have the edge. A programme belongs to one.

    Returns
    -------
    A categorical Series over all cells: ``"inside"`` or ``"outside"`` the stretch, and missing in the cells of other
    groups and those that the run left out.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.trajectory()
    >>> sc_aldg.tl.dynamic_coexpression(adata, "pseudotime")
    >>> adata.obs["tie"] = sc_aldg.get.edge_stretch(adata, ("LATE1", "LATE2"))  # then sc.pl.umap(adata, color="tie")
    >>> adata.obs.sort_values("pseudotime")["tie"].iloc[[0, -1]].tolist()
    ['outside', 'inside']
    """
    record = read_record(adata, key, DYNAMIC)
    if isinstance(edge, str):
        stretches = _stretch_of_programme(record, edge, record.one_group(group))
    else:
        stretches = _stretches_of_edge(record, edge, record.group_names(group), gene_symbols)

    time = read_cell_times(record).time
    codes = np.full(adata.n_obs, -1)
    for name, (start, end) in stretches.items():
        cells = record.cells[name]
        codes[cells] = (time[cells] >= start) & (time[cells] <= end)
    return pd.Series(pd.Categorical.from_codes(codes, ["outside", "inside"]), adata.obs_names)


def _stretch_of_programme(record: Record, programme: str, group: str) -> dict[str, tuple[float, float]]:
    """Return a programme's start and end, under the name of its group."""
    summary = dynamic_summary(record.adata, group, key=record.key).set_index("programme")
    if programme not in summary.index:
        raise KeyError(not_found("programme", programme, summary.index))
    return {group: (summary.at[programme, "start"], summary.at[programme, "end"])}


def _stretches_of_edge(
    record: Record, edge: Sequence[str], groups: list[str], gene_symbols: str | None
) -> dict[str, tuple[float, float]]:
    """Return an edge's start and end in each of these groups in which it changes."""
    pairs = as_pairs(edge)
    if len(pairs) > 1:
        raise ValueError('`edge` is one pair of genes, such as `("Ret", "Etv1")`, or the name of a programme.')
    first, second = np.sort(find_genes(record.adata, pairs[0], record.symbols_column(gene_symbols)))
    stretches = {}
    for group in groups:
        edges = read_dynamic_edges(record, group)
        for row in edges[(edges["gene_a"] == first) & (edges["gene_b"] == second)].itertuples():
            stretches[group] = (row.start, row.end)
    if not stretches:
        was_tested = any(np.isin([first, second], record.scored_genes(group)).all() for group in groups)
        cause = "was not found to change" if was_tested else "was not tested"
        raise KeyError(
            f"The tie of {pairs[0][0]} and {pairs[0][1]} {cause}, so it has no stretch. "
            "`get.edge_curves` follows any pair."
        )
    return stretches
