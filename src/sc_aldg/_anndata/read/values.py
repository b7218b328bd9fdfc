"""Read a selection's values, group by group."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse

from ..._counts.expression import Expression
from ..._counts.values import check_values, density
from ..._typing import Array
from ..select.cells import Group, covariate
from ..select.genes import gene_labels
from ..select.selection import Selection
from .blocks import read_columns, read_parts

READ_ENTRIES = 45_000_000  # groups are read together, in one pass, up to this many non-zeros


def read_values(selection: Selection, cells: Array) -> sparse.csc_matrix:
    """The chosen genes in increasing `cells`, refused if the method cannot take them."""
    return _checked(selection, read_columns(selection.stored.matrix, cells, selection.columns))


def read_groups(selection: Selection) -> Iterator[tuple[Group, Expression]]:
    """Each kept group, with the values of its own genes."""
    for batch in batches(selection.kept, len(selection.genes) * max(density(selection.probed_genes), 0.02)):
        owns = [selection.of(group) for group in batch]
        parts = read_parts(selection.stored.matrix, [group.cells for group in batch], [own.columns for own in owns])
        parts = list(map(_checked, owns, parts))
        for group, own in zip(batch, owns, strict=True):
            yield group, Expression(parts.pop(0), own.names, group.strata, covariates_of(selection, group), own.seeds)


def batches(groups: list[Group], entries_a_cell: float) -> list[list[Group]]:
    """Groups to read together, since a read of data on disk or in Dask may go through all of it."""
    found: list[list[Group]] = []
    held = np.inf
    for group in groups:
        if held + (entries := len(group.cells) * entries_a_cell) > READ_ENTRIES:
            found.append([])
            held = 0
        found[-1].append(group)
        held += entries
    return found


def _checked(selection: Selection, values: sparse.csc_matrix) -> sparse.csc_matrix:
    labels = gene_labels(selection.adata, selection.params["gene_symbols"])[selection.genes]
    fix = "Point `layer=` or `use_raw=` at log-normalised values."
    check_values(values, labels, selection.zeros_needed_by, fix)
    return values


def covariates_of(selection: Selection, group: Group) -> pd.DataFrame | None:
    labels = bool(selection.params["codes_are_labels"])
    columns = {name: covariate(selection.adata, name, labels).array[group.cells] for name in selection.covariates}
    return pd.DataFrame(columns) if columns else None
