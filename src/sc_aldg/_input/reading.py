"""Read a selection's values, group by group."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from .._engine.expression import Expression
from .._engine.values import check_values, density
from .._typing import Array
from .blocks import read_columns
from .cells import Group, covariate
from .genes import gene_labels
from .selection import Selection

READ_ENTRIES = 15_000_000  # groups are read together, in one pass, up to this many non-zeros


def read_values(selection: Selection, cells: Array) -> sparse.csc_matrix:
    """The chosen genes in increasing `cells`, refused if the method cannot take them."""
    values = read_columns(selection.stored.matrix, cells, selection.columns)
    labels = gene_labels(selection.adata, selection.params["gene_symbols"])[selection.genes]
    fix = "Point `layer=` or `use_raw=` at log-normalised values."
    check_values(values, labels, selection.zeros_needed_by, fix)
    return values


def read_groups(selection: Selection) -> Iterator[tuple[Group, Expression]]:
    """Each kept group, with the values of its own genes."""
    for batch in _batches(selection):
        cells = np.sort(np.concatenate([group.cells for group in batch]))
        genes = np.unique(np.concatenate([selection.genes_by_group[group.name] for group in batch]))
        values = read_values(selection.of(replace(batch[0], genes=genes)), cells)
        values = values if len(batch) == 1 else values.tocsr()
        for group in batch:
            own, part = selection.of(group), values
            if len(batch) > 1:
                part = values[np.searchsorted(cells, group.cells)].tocsc()[:, np.searchsorted(genes, own.genes)]
            yield group, Expression(part, own.names, group.strata, covariates_of(selection, group), own.seeds)


def _batches(selection: Selection) -> list[list[Group]]:
    batches: list[list[Group]] = []
    held = np.inf
    for group in selection.kept:
        entries = len(group.cells) * len(selection.genes) * max(density(selection.probed_genes), 0.02)
        if held + entries > READ_ENTRIES:
            batches.append([])
            held = 0
        batches[-1].append(group)
        held += entries
    return batches


def covariates_of(selection: Selection, group: Group) -> pd.DataFrame | None:
    labels = bool(selection.params["codes_are_labels"])
    columns = {name: covariate(selection.adata, name, labels).array[group.cells] for name in selection.covariates}
    return pd.DataFrame(columns) if columns else None
