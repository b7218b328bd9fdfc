"""Go back to the cells and values of a stored run, for a later step that must agree with it.

If the cells or the values are no longer those that the run saw, the step is refused before any work is done.
"""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

import numpy as np

from .._aldg.rescoring import reproduces_scores
from .._counts.expression import Expression
from .._messages import listing
from .._network.group import NetworkGroup
from .._run.runner import INLINE, Runner
from .._typing import Array
from .cluster.tasks import work_on_groups
from .read.counts import CountsReader, read_networks
from .read.source import open_counts
from .read.values import read_groups
from .select.cells import Group
from .select.selection import Selection, restore
from .store.foreign import read_foreign_rna
from .store.keys import COEXPRESSION, MEMBERSHIP_STRATUM, fingerprint
from .store.reader import Record

# How far a gene's number from `Expression.checksums` may move, through rounding, while its values count as the same
_CHECK_TOLERANCE = 2e-4


def scored_genes(record: Record, groups: list[str]) -> Array:
    """Return the increasing positions in `var` of the genes that any of the groups scored, or raise if under two."""
    genes = np.unique(np.concatenate([record.scored_genes(group) for group in groups]))
    if len(genes) < 2:
        raise ValueError(
            f"No pair of genes was scored in {listing(groups)}, so there is nothing to go on with. Run "
            f"`sc_aldg.tl.{record.uns['kind']}` again with a lower `min_detected`, or with other genes."
        )
    return genes


def stored_groups(record: Record, names: Iterable[str]) -> list[Group] | None:
    """Return the named groups with the cells and strata that they had in the run; None if those were not stored."""
    if record.membership is None:
        return None
    groups = []
    for name in names:
        cells = record.cells[name]
        n_cells = int(record.groups.at[name, "n_cells"])
        strata = record.membership[cells, MEMBERSHIP_STRATUM] if record.params["adjust_for"] else None
        groups.append(Group(name=name, n_cells=n_cells, cells=cells, skipped=False, strata=strata))
    return groups


def reopen_scored(record: Record, names: list[str], runner: Runner = INLINE) -> Selection:
    """Return a selection of the named groups, checked by `reopen_run`, with the genes and anchors that were scored.

    If the run gave each group genes of its own, each group has them again.
    """
    genes = scored_genes(record, names)
    return reopen_run(
        record, genes, names, anchors=record.anchors(genes), own_genes=record.has_group_genes, runner=runner
    )


def reopen_run(
    record: Record,
    genes: Array,
    names: list[str],
    anchors: Array | None = None,
    own_genes: bool = False,
    checked: Collection[str] = (),
    runner: Runner = INLINE,
) -> Selection:
    """Return a selection of the named groups with the run's cells and settings, or raise if their data have changed.

    `genes` and `anchors` are positions in `var`. With `own_genes`, each group takes only the genes that it scored.
    Checking a group's values means reading them, so that is left out for the groups that are `checked` already.
    """
    for name in names:
        if not len(record.cells[name]):
            raise _cells_changed_error(record, name)

    params = record.params | {"gene_symbols": record.symbols_column(None)}
    groups = stored_groups(record, names) or names  # from names alone, `restore` draws the cells again
    selection = restore(record.adata, params, genes, groups, anchors=anchors, seeds=record.seeds)
    selection = replace(selection, foreign=read_foreign_rna(record))
    if own_genes:
        selection = _with_scored_genes(record, selection)

    _check_cells(record, selection)
    unchecked_groups = tuple(group for group in selection.groups if group.name not in checked)
    _check_values(record, replace(selection, groups=unchecked_groups), runner)
    return selection


def reopen_counts(record: Record, selection: Selection) -> CountsReader | None:
    """Return a reader of what the run's network read, or would have; None if no values can be trusted."""
    depth = record.params["depth"] if "network" in record.uns else "auto"
    reader, _ = open_counts(selection, depth, bool(record.params.get("trust_values")))
    return reader


def reopen_networks(record: Record, selection: Selection) -> Iterator[NetworkGroup]:
    """Return the selection's kept groups as the run's network saw them. Each is read when its turn comes."""
    reader = reopen_counts(record, selection)
    if reader is None:
        raise values_changed_error(record)
    return read_networks(reader, selection)


def values_changed_error(record: Record) -> ValueError:
    """Return the error for a run whose results no longer follow from the values in the AnnData."""
    return ValueError(
        f"The values, gene names or covariates have changed since {record.key!r} was computed, so its results no "
        f"longer follow from them. Restore them, or run `sc_aldg.tl.{record.uns['kind']}` again."
    )


def _cells_changed_error(record: Record, group: str) -> ValueError:
    """Return the error for a group that no longer has the cells that it had in the run."""
    return ValueError(
        f"The cells of group {group!r}, or their order, have changed since {record.key!r} was computed. Run "
        f"`sc_aldg.tl.{record.uns['kind']}` again."
    )


def _with_scored_genes(record: Record, selection: Selection) -> Selection:
    """Return the selection with each group limited to the genes that it scored, unless it scored no pair."""
    groups = []
    for group in selection.groups:
        scored = record.scored_genes(group.name)
        groups.append(replace(group, genes=scored if len(scored) >= 2 else None))
    return replace(selection, groups=tuple(groups))


def _check_cells(record: Record, selection: Selection) -> None:
    """Raise unless each group of the selection has the cells that it had in the run, in the same order."""
    for group in selection.groups:
        digest = fingerprint(record.adata.obs_names[group.cells], ordered=True)
        if digest != record.groups.at[group.name, "cells"]:
            raise _cells_changed_error(record, group.name)


def _check_values(record: Record, selection: Selection, runner: Runner) -> None:
    """Read each group of the selection, and raise unless its values are those that the run saw."""
    if not selection.kept_groups:
        return
    if "checks_key" in record.uns:
        all_checks = np.asarray(record.entry("varm", record.uns["checks_key"]))  # genes of `var` x groups
        found = work_on_groups(_read_values, _checksums, selection, None, runner.part(0), arguments=lambda group: ())
        for group, checksums in found:
            genes = selection.genes_by_group[group.name]
            stored_checks = all_checks[genes, record.groups.index.get_loc(group.name)]
            is_scored = np.isin(genes, record.scored_genes(group.name))
            if not np.allclose(checksums[is_scored], stored_checks[is_scored], rtol=0, atol=_CHECK_TOLERANCE):
                raise values_changed_error(record)
        return

    # Format 1 stored no checks, but the scores of `tl.coexpression` can be computed again
    if record.uns["kind"] == COEXPRESSION:
        for group, expr in read_groups(selection):
            genes = selection.genes_by_group[group.name]
            if not reproduces_scores(expr, record.method, record.matrix(group.name)[genes][:, genes]):
                raise values_changed_error(record)


def _read_values(selection: Selection, reader: None) -> Iterator[Expression]:
    """Yield the values of each kept group."""
    return (expression for _, expression in read_groups(selection))


def _checksums(selection: Selection, group: Group, expression: Expression, runner: Runner) -> Array:
    """Return the number for each of a group's genes that changes with its values."""
    return expression.checksums()
