"""Choose the panels of `pl.gene_pairs`: from the user's pairs, a run's best edges, or a test's clearest changes."""

from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import get
from .._anndata.select.cells import Group, as_groupby, read_labels
from .._anndata.select.genes import as_pairs, find_genes
from .._anndata.select.selection import Selection
from .._anndata.store.edges import STRENGTH, has_network, read_edges
from .._anndata.store.keys import KINDS, is_record
from .._anndata.store.reader import read_record
from .._anndata.store.record import Record
from .._anndata.store.tables import Filters, name_edges, scored_pairs_table, warn_of_rare_genes
from .._differential.changes import CHANGES
from .._messages import check_count, warn
from .._network.discovery import SHAPES
from .._strata import UNGROUPED
from .._typing import Array
from ._figure import SIGNIFICANCE_LEVEL
from ._pair_reader import FEWEST_CELLS, GenePair, GroupValues, PairReader, make_pair_reader, names_a_matrix
from ._stored import resolve_network_use

_SMALLEST_PRINTED_PVAL = 1e-300  # floats end near here


class ChosenPanel(NamedTuple):
    """A pair of genes in the cells of one panel."""

    pair: GenePair
    group_values: GroupValues
    note: str  # what the stored network or test says of the pair in these cells


def choose_pairs(
    reader: PairReader,
    key: str,
    pairs: Any,
    *,
    groupby: str | list[str] | None,
    groups: Any,
    n_top: int,
    network: bool | None,
) -> tuple[list[ChosenPanel], int | None]:
    """Return the panels of the user's pairs, or else of the run's best edges, and the number of panels in a row.

    That number is None unless the panels form a table of several pairs by several groups.
    """
    run_groupby = reader.record.params["groupby"] if reader.record else None
    if groups is not None and not (groupby or run_groupby):
        raise ValueError("`groups` picks labels of `groupby`. Pass `groupby` too.")

    if pairs is None:
        check_count("n_top", n_top)
        record = reader.record or read_record(reader.adata, key)  # without a run, this raises and says what to do
        # The labels of another column than the run's say nothing about which of its groups to search
        searched_groups = groups if groupby in (None, run_groupby) else None
        edges = _best_edges(record, searched_groups, n_top, network, reader.params["gene_symbols"])
        if groupby:
            edges = edges.drop_duplicates(["gene_a", "gene_b"])  # each pair is drawn in every group anyway
        pairs = _spread_over_groups(edges).head(n_top)
        if pairs.empty:
            raise ValueError(f"{key!r} has no edge to draw. Pass `pairs`.")
        if groupby is None:
            return _panels_in_own_groups(reader, pairs, run_groupby), None

    has_groups = isinstance(pairs, pd.DataFrame) and "group" in pairs and (pairs["group"] != UNGROUPED).any()
    if has_groups and groupby is None and groups is None:
        table_groupby = _groupby_of_table(reader, set(pairs["group"].astype(str)))
        if table_groupby is not None:
            return _panels_in_own_groups(reader, pairs, table_groupby), None
        warn("No stored run has the groups of the table of `pairs`, so all cells are drawn together. Pass `groupby`.")

    pairs = as_pairs(pairs)
    if groups is not None:
        groupby = groupby or run_groupby
    columns = reader.read(pairs, groupby or None, groups)
    panels = [ChosenPanel(pair, values, _describe_edge(values, pair)) for pair in pairs for values in columns]
    is_table = len(pairs) > 1 and len(columns) > 1
    return panels, len(columns) if is_table else None


def _best_edges(
    record: Record, groups: Any, n_top: int, network: bool | None, gene_symbols: str | None
) -> pd.DataFrame:
    """Return one table of the `n_top` best edges of each group, best first: by strength on a network, else by score."""
    group_names = record.group_names(groups)
    gene_names = record.gene_labels(gene_symbols)
    if resolve_network_use(record, network).chooses_edges:
        tables = {group: read_edges(record, group).head(n_top) for group in group_names}
        return name_edges(tables, gene_names, "strength", abs)
    tables = {group: scored_pairs_table(record, group, Filters(n_top=n_top)) for group in group_names}
    warn_of_rare_genes(record, tables)
    return name_edges(tables, gene_names, "score", record.method.magnitude)


def _spread_over_groups(edges: pd.DataFrame) -> pd.DataFrame:
    """Return a table of edges that is sorted best first, reordered: every group's best, then their second best."""
    rank_in_group = edges.groupby("group").cumcount().to_numpy()
    return edges.iloc[np.argsort(rank_in_group, kind="stable")]


def _groupby_of_table(reader: PairReader, names: set[str]) -> str | list[str] | None:
    """Return the `groupby` of the plot's run if it has groups of these names, or else that of any run that has."""
    adata = reader.adata
    other_keys = [key for key, entry in adata.uns.items() if is_record(entry) and "groups" in entry]
    other_records = (read_record(adata, key, *KINDS, check_cells=False) for key in other_keys)
    for record in chain([reader.record] if reader.record else [], other_records):
        if {record.current_name(name) for name in names} <= set(record.cells):
            return as_groupby(record.params["groupby"])
    return None


def _panels_in_own_groups(
    reader: PairReader, edges: pd.DataFrame, groupby: str | list[str] | None
) -> list[ChosenPanel]:
    """Return a panel for each row of a table of edges, in the cells of that row's group."""
    pairs = as_pairs(edges)
    names = [str(name) for name in edges["group"]]
    if reader.record is not None and reader.record.params["groupby"] == groupby:
        names = [reader.record.current_name(name) for name in names]
    values_by_group = {values.group.name: values for values in reader.read(pairs, groupby, names)}
    panels = []
    for name, gene_a, gene_b in dict.fromkeys(zip(names, edges["gene_a"], edges["gene_b"], strict=True)):
        if name in values_by_group:  # the reader has warned of a group with too few cells
            pair = (str(gene_a), str(gene_b))
            panels.append(ChosenPanel(pair, values_by_group[name], _describe_edge(values_by_group[name], pair)))
    return panels


def _describe_edge(values: GroupValues, pair: GenePair) -> str:
    """Return what the stored network says of a pair in this group, or "" if it has not tested the pair there."""
    record = values.record
    group = values.group.name
    if record is None or not has_network(record):
        return ""
    genes = values.positions(pair)
    if not record.tested_pairs(group, genes)[0, 1]:
        return ""

    entry = tuple(genes)
    shape_code = record.matrix(group, "edge_shape")[entry]
    if not shape_code:
        return "no edge"
    strength = record.matrix(group, STRENGTH)[entry]
    pval_adj = record.matrix(group, "edge_pval_adj")[entry]
    printed_pval = f"{pval_adj:.1g}" if pval_adj >= _SMALLEST_PRINTED_PVAL else f"< {_SMALLEST_PRINTED_PVAL}"
    return f"{SHAPES[shape_code - 1]}\nstrength {strength:.2f}\nadj. p {printed_pval}"


def reader_for_test(test: Record, gene_symbols: str | None, settings: dict[str, Any]) -> PairReader:
    """Return a reader of the matrix that a differential test read, with the default settings of aLDG."""
    if not names_a_matrix(settings):
        settings = settings | {"layer": test.params["layer"], "use_raw": test.params["use_raw"]}
    return make_pair_reader(test.adata, None, test.symbols_column(gene_symbols), settings)


def choose_changed_pairs(test: Record, reader: PairReader, pairs: Any, groups: Any, n_top: int) -> list[ChosenPanel]:
    """Return two panels for each pair and group of a differential test: the reference's cells, and then the case's.

    By default the pairs are the clearest changes. A table with a column `group` puts each pair in that group alone.
    """
    group_names = test.group_names(groups)
    gene_symbols = reader.params["gene_symbols"]
    if pairs is None:
        check_count("n_top", n_top)
        changes = get.differential_edges(test.adata, group_names, key=test.key, n_top=n_top, gene_symbols=gene_symbols)
        is_clear = changes["pval_adj"] <= SIGNIFICANCE_LEVEL  # a group with no change gets no share of the panels
        pairs = pd.concat([_spread_over_groups(changes[is_clear]), changes[~is_clear]]).head(n_top)
    if isinstance(pairs, pd.DataFrame) and "group" in pairs and len(pairs):
        wanted = [(test.one_group(row.group), (str(row.gene_a), str(row.gene_b))) for row in pairs.itertuples()]
    else:
        wanted = [(group, pair) for pair in as_pairs(pairs) for group in group_names]

    codes, conditions = read_labels(test.adata, test.params["condition"])
    condition_of_cell = np.array([*conditions, None])[codes]  # the code -1, for no label, picks None
    panels = []
    for group, pair in wanted:
        genes = find_genes(test.adata, pair, gene_symbols)
        position_of_gene = dict(zip(pair, genes, strict=True))
        for side in ("reference", "case"):
            cells = _cells_in_condition(test, group, test.params[side], condition_of_cell)
            (data,) = Selection.of(test.adata, reader.params, [cells], genes)
            values = GroupValues(data, has_title=True, position_of_gene=position_of_gene, record=None)
            panels.append(ChosenPanel(pair, values, _describe_change(test, group, side, genes)))
    return panels


def _cells_in_condition(test: Record, group: str, condition: str, condition_of_cell: Array) -> Group:
    """Return the cells of one of a test's groups that are in this condition, named as their panel's title is."""
    cells = test.cells[group]
    cells = cells[condition_of_cell[cells] == condition]
    if len(cells) < FEWEST_CELLS:
        raise ValueError(f"Hardly any cell of {group!r} is {condition!r} now. Run the differential test again.")
    name = condition if test.params["groupby"] is None else f"{group}\n{condition}"
    return Group(name, len(cells), cells, skipped=False)


def _describe_change(test: Record, group: str, side: str, genes: Array) -> str:
    """Return the number that a test compared for two genes on one `side`, "reference" or "case".

    The case's text ends with the outcome of the test.
    """
    if not test.tested_pairs(group, genes)[0, 1]:
        return "not tested"
    entry = tuple(genes)
    quantity = test.score_label
    if test.is_network_test and SHAPES[test.matrix(group, "shape")[entry] - 1] == "non-monotone":
        quantity = "higher term"
    lines = [f"tested {quantity}", f"{test.matrix(group, side)[entry]:z.2f}"]
    if side == "case":
        pval_adj = test.matrix(group, "pval_adj")[entry] or 1  # 0 means that none is stored
        if test.is_network_test and pval_adj <= SIGNIFICANCE_LEVEL:
            change_code = test.matrix(group, "change")[entry]
            lines.append(CHANGES[change_code - 1])
        lines.append(f"adj. p {pval_adj:.1g}")
    return "\n".join(lines)
