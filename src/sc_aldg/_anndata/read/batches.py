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
    values, counts = groups[0].values, groups[0].counts_reader  # the same in all groups
    genes = np.unique(np.concatenate([group.genes for group in groups]))
    values_per_cell = len(genes) * max(values.density, _LEAST_DENSITY)
    slow_counts = None if counts is None or is_csr_in_memory(counts.used_matrix) else counts
    # The counts are needed in all genes, so where they are held they decide the size of a batch
    entries_per_cell = values_per_cell if slow_counts is None else slow_counts.source.entries_per_cell

    for batch in _batches(groups, entries_per_cell):
        cells = np.unique(np.concatenate([group.cells for group in batch]))
        batch_values, batch_counts = values, counts

        # Hold the counts. If the values are in the same matrix, those rows give them too.
        if slow_counts is not None and len(cells) * entries_per_cell <= READ_ENTRIES:
            held = HeldRows(slow_counts.used_matrix, cells)
            batch_counts = slow_counts.reading_from(held, slow_counts.given_matrix)
            if values.matrix is slow_counts.used_matrix:
                batch_values = replace(values, matrix=held)

        # Otherwise hold the chosen genes' values, if several groups need them
        values_fit = len(cells) * values_per_cell <= READ_ENTRIES
        if len(batch) > 1 and values_fit and not is_csr_in_memory(batch_values.matrix):
            columns = np.unique(values.column_of_gene[genes])
            batch_values = replace(values, matrix=HeldRows(values.matrix, cells, columns))

        for group in batch:
            yield replace(group, values=batch_values, counts_reader=batch_counts)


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
