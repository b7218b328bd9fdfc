"""Read the values of a selection's chosen genes, group by group."""

from collections.abc import Iterator

import pandas as pd
from scipy import sparse

from ..._counts.expression import Expression
from ..._counts.values import check_values, density
from ..._typing import Array
from ..select.cells import Group, covariate
from ..select.genes import gene_labels
from ..select.selection import Selection
from .blocks import read_columns, read_parts

READ_ENTRIES = 45_000_000  # groups are read together, in one pass, up to this many non-zero values
_LEAST_DENSITY = 0.02  # that is planned for, since the probed cells may be emptier than a group's


def read_values(selection: Selection, cells: Array) -> sparse.csc_matrix:
    """Return increasing `cells` x the chosen genes, and refuse values that the method cannot take."""
    values = read_columns(selection.stored.matrix, cells, selection.columns)
    _check(selection, values)
    return values


def read_groups(selection: Selection) -> Iterator[tuple[Group, Expression]]:
    """Yield each kept group, with the values of its own genes."""
    entries_per_cell = len(selection.genes) * max(density(selection.probed_sample), _LEAST_DENSITY)
    for groups in groups_per_read(selection.kept_groups, entries_per_cell):
        selections = [selection.for_group(group) for group in groups]
        cells = [group.cells for group in groups]
        columns = [narrowed.columns for narrowed in selections]
        matrices = read_parts(selection.stored.matrix, cells, columns)
        for index, narrowed in enumerate(selections):  # refuse before the long work on any of them
            _check(narrowed, matrices[index])
        for group, narrowed in zip(groups, selections, strict=True):
            covariates = covariates_of(selection, group)
            # Popping frees each group's values once the caller is done with them
            yield group, Expression(matrices.pop(0), narrowed.gene_names, group.strata, covariates, narrowed.seeds)


def groups_per_read(groups: list[Group], entries_per_cell: float) -> list[list[Group]]:
    """Return `groups` cut into lists that fit in memory together, since a read from disk may go through all cells.

    `entries_per_cell` is the mean number of non-zero values that are read of a cell.
    """
    reads: list[list[Group]] = []
    n_entries = 0.0
    for group in groups:
        group_entries = len(group.cells) * entries_per_cell
        if not reads or n_entries + group_entries > READ_ENTRIES:
            reads.append([])
            n_entries = 0
        reads[-1].append(group)
        n_entries += group_entries
    return reads


def covariates_of(selection: Selection, group: Group) -> pd.DataFrame | None:
    """Return the group's cells x the columns of `adjust_for`, or None if there are none."""
    codes_are_labels = bool(selection.params["codes_are_labels"])
    columns = {}
    for name in selection.covariates:
        columns[name] = covariate(selection.adata, name, codes_are_labels).array[group.cells]
    return pd.DataFrame(columns) if columns else None


def covariates_with_shares(selection: Selection, group: Group) -> pd.DataFrame | None:
    """Return `covariates_of` a group, with its cells' shares of other cells' RNA if that is removed from it."""
    covariates = covariates_of(selection, group)
    if selection.foreign is None or not selection.foreign.covers(group.name):
        return covariates
    shares = pd.DataFrame(selection.foreign.covariates(group), index=range(len(group.cells)))
    return shares if covariates is None else covariates.join(shares)


def _check(selection: Selection, values: sparse.csc_matrix) -> None:
    """Refuse values of the selection's genes that are not finite, or scaled where true zeros are needed."""
    labels = gene_labels(selection.adata, selection.params["gene_symbols"])[selection.genes]
    check_values(values, labels, selection.zeros_needed_by, "Point `layer=` or `use_raw=` at log-normalised values.")
