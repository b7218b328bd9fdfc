"""Let groups share one pass over a matrix. Unless it is sparse by row and in memory, any read may go through it all."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .blocks import HeldRows, is_csr_in_memory
from .group_data import GroupData

READ_ENTRIES = 45_000_000  # groups are read together up to this many non-zero values
_LEAST_DENSITY = 0.02  # that is planned for, since the probed cells may be emptier than a group's


def with_shared_reads(groups: list[GroupData]) -> Iterator[GroupData]:
    """Yield the groups, a batch of which shares rows that are held in memory from the first time that one is read."""
    if not groups:
        return
    values, counts = groups[0].values, groups[0].counts  # the same in all groups
    genes = np.unique(np.concatenate([group.genes for group in groups]))
    values_per_cell = len(genes) * max(values.density, _LEAST_DENSITY)
    # The counts are needed in all genes, so where they are held they decide the size of a batch
    holds_counts = counts is not None and not is_csr_in_memory(counts.used_matrix)
    entries_per_cell = counts.source.entries_per_cell if counts and holds_counts else values_per_cell

    for batch in _batches(groups, entries_per_cell):
        cells = np.unique(np.concatenate([group.cells for group in batch]))
        batch_values, batch_counts = values, counts
        if counts and holds_counts and len(cells) * entries_per_cell <= READ_ENTRIES:
            batch_counts = counts.reading_from(HeldRows(counts.used_matrix, cells), counts.given_matrix)

        if counts and batch_counts and values.matrix is counts.used_matrix:
            batch_values = replace(values, matrix=batch_counts.used_matrix)
        elif len(batch) > 1 and not is_csr_in_memory(values.matrix) and len(cells) * values_per_cell <= READ_ENTRIES:
            columns = np.unique(values.column_of_gene[genes])
            batch_values = replace(values, matrix=HeldRows(values.matrix, cells, columns))

        for group in batch:
            yield replace(group, values=batch_values, counts=batch_counts)


def _batches(groups: list[GroupData], entries_per_cell: float) -> list[list[GroupData]]:
    """Return the groups cut into lists that fit in memory together. A group that does not fit is alone in its list."""
    batches: list[list[GroupData]] = []
    n_entries = 0.0
    for group in groups:
        group_entries = len(group.cells) * entries_per_cell
        if not batches or n_entries + group_entries > READ_ENTRIES:
            batches.append([])
            n_entries = 0
        batches[-1].append(group)
        n_entries += group_entries
    return batches
