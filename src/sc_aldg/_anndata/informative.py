"""Each group's informative genes: choose them, or take those that `pp.informative_genes` chose for the same cells."""

from typing import NamedTuple

import numpy as np

from .._counts.signal import most_informative, signal_of
from .._typing import Array
from .checks.findings import Finding, in_groups
from .read.group_data import GroupData
from .select.selection import Selection
from .store.fingerprint import check_adjustment, group_of_exactly
from .store.keys import INFORMATIVE, INFORMATIVE_KEY, is_record_of
from .store.reader import read_earlier_step
from .store.record import Record

WHY_COUNTS = "A gene's signal is measured against the noise of counting"
TOO_FEW_GENES = "fewer than 2 of its genes vary by more than counting makes them"  # the `reason` of a skipped group


class GeneChoice(NamedTuple):
    """One group's informative genes. Both arrays have an item for each of the genes that they were chosen from."""

    is_chosen: Array
    signal: Array


def choose_informative(group: GroupData, n_top_genes: int, is_excluded: Array | None = None) -> GeneChoice:
    """Return which of a group's genes vary most beyond counting noise. `is_excluded` is a mask over `var`."""
    counts = group.all_genes
    columns = group.reader.columns(group.genes)
    excess = counts.excess_variance[columns]
    n_read = counts.measured.values.shape[0]  # a large group is read in part
    n_detected = np.diff(counts.measured.values.indptr)[columns]
    signal = signal_of(excess, n_detected * group.n_cells / n_read)

    is_candidate = group.reader.source.used.is_rna[columns] & group.is_usable[group.genes]
    if is_excluded is not None:
        is_candidate &= ~is_excluded[group.genes]
    return GeneChoice(most_informative(excess, signal, counts.adjustment.freedom, is_candidate, n_top_genes), signal)


def with_informative_genes(selection: Selection, remove_foreign: bool, sides: tuple[Array, ...]) -> Selection:
    """Return the selection with each group's stored informative genes, if there are any, and the anchors.

    A group takes the genes that were chosen for exactly its cells. In a comparison, `sides` holds a mask over `obs`
    for each condition, and a group may instead take the genes chosen for its cells in each condition, together.
    A group for which neither was done keeps the selection's genes, with a warning.
    """
    if not is_record_of(selection.adata.uns.get(INFORMATIVE_KEY), INFORMATIVE):
        return selection
    try:
        record = read_earlier_step(selection.adata, INFORMATIVE_KEY, INFORMATIVE)
    except ValueError:  # it came with one of several objects that were joined
        selection.report(_chosen_for_others(selection.names))
        return selection

    genes_by_group = {}
    for name in selection.names:
        # Match by label and not by `group.cells`, which `max_cells` or a missing covariate may have cut
        cells = selection.cells_by_label[name]
        genes = _genes_chosen_for(record, [cells])
        if genes is None and sides:
            genes = _genes_chosen_for(record, [cells[is_on_side[cells]] for is_on_side in sides])
        if genes is not None:
            genes_by_group[name] = (
                genes if selection.anchor_genes is None else np.union1d(genes, selection.anchor_genes)
            )

    if record.params.get("remove_foreign") and not remove_foreign:
        problem = (
            "The informative genes were chosen without the foreign ones, so those stay out. To have them back, run "
            "`sc_aldg.pp.informative_genes` with `remove_foreign=False` too, or name the genes."
        )
        selection.report(in_groups(INFORMATIVE, genes_by_group.keys(), problem))
    selection.report(_chosen_for_others([name for name in selection.names if name not in genes_by_group]))
    if not genes_by_group:
        return selection
    selection.report(check_adjustment(record, selection.only(genes_by_group)))
    return selection.with_params(informative=True).with_genes(genes_by_group, TOO_FEW_GENES)


def _genes_chosen_for(record: Record, cell_sets: list[Array]) -> Array | None:
    """Return the positions in `var` of the genes that were chosen for any of these sets of cells, if each had some."""
    names = [group_of_exactly(record, cells) for cells in cell_sets]
    if None in names or record.uns["scored_key"] not in record.adata.varm:
        return None
    return np.unique(np.concatenate([record.scored_genes(str(name)) for name in names]))


def _chosen_for_others(groups: list[str]) -> list[Finding]:
    """Return the findings for groups that the stored genes do not fit."""
    problem = (
        "The informative genes were chosen for other cells or groups than {groups}, so the highly variable genes, or "
        "all, are used there. Run `sc_aldg.pp.informative_genes` again, or name the genes."
    )
    return in_groups(INFORMATIVE, groups, problem)
