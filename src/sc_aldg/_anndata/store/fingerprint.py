"""What a run saw of the cells, their labels and their values, and whether the object still fits that.

This is the one place that notices a stale result. docs/reference/storage.md says what then happens.

| part of the fingerprint                               | it notices                                        |
| ----------------------------------------------------- | ------------------------------------------------- |
| a digest of each group's cell names                   | cells that were dropped or reordered              |
| a stamp on every cell                                 | cells that were joined from another object        |
| each cell's group and stratum, and each label's count | new labels, and new values of a covariate         |
| a checksum of each scored gene in each group          | any change of its values but for shift and scale  |
| the counts of a few cells                             | other counts, however cells and genes were subset |
"""

import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._aldg.rescoring import reproduces_scores
from ..._counts.comparison import are_other_counts
from ..._messages import listing, warn
from ..._network.confounding import is_nested
from ..._run.runner import Runner
from ..._strata import is_missing, is_numeric, make_strata
from ..._typing import Array
from ..checks.findings import Finding, in_groups
from ..read.counts import CountsReader
from ..read.group_data import GroupData
from ..select.cells import Group, covariate, is_total
from ..select.selection import Selection
from .following import FORMER, current_labels, share_labelled
from .keys import (
    COEXPRESSION,
    FOREIGN_KEY,
    INFORMATIVE,
    INFORMATIVE_KEY,
    MEMBERSHIP_GROUP,
    MEMBERSHIP_STRATUM,
    as_codes,
    digest_of_names,
    function_name,
    in_memory,
)
from .record import Record
from .writer import Draft

_CHECKSUM_TOLERANCE = 2e-4  # how far rounding may move a gene's number from `Expression.checksums`
_SAMPLE_STEP = 5  # every fifth of the probed cells has its counts stored
_RELABELLED_SHARE = 0.1  # of a group's cells, that may leave or join its label without a warning

# The columns of `obsm["<key>_stamp"]`
_STAMP = 0
_SAMPLED = 1  # the cell's column in the stored counts, or -1


def put_fingerprint(draft: Draft, selection: Selection) -> None:
    """Add all but the genes' checksums, which a tool has only once it has read its groups."""
    adata = selection.adata
    digests = {group.name: digest_of_names(adata.obs_names[group.cells], ordered=True) for group in selection.groups}
    draft.add_group_column("cells", digests, "")
    draft.add_group_column("n_labelled", {name: len(cells) for name, cells in selection.cells_by_label.items()}, 0)
    draft.record["cells"] = digest_of_names(adata.obs_names, ordered=False)

    # In `obsm` and `varm` the rest follows the cells and genes through any subsetting, reordering or renaming
    membership = np.full((adata.n_obs, 2), -1, np.int32)
    for row, group in enumerate(selection.groups):
        membership[group.cells, MEMBERSHIP_GROUP] = row
        membership[group.cells, MEMBERSHIP_STRATUM] = 0 if group.strata is None else group.strata
    draft.record["membership_key"] = draft.put("obsm", "membership", membership)

    # Two objects may well have the same cell names, but hardly the same groups and genes detected as well
    n_detected = np.diff(selection.stored.probed_values.indptr).astype(np.int32)
    stamp = zlib.crc32(draft.record["cells"].encode() + membership.tobytes() + n_detected.tobytes()) // 2
    stamps = np.full((adata.n_obs, 2), -1, np.int32)
    stamps[:, _STAMP] = stamp
    fingerprint: dict[str, Any] = {"stamp": stamp}

    reader = selection.counts_reader
    if reader is not None and reader.source.has_counts:
        probe = reader.source.used
        sampled_cells = probe.rows.cells[::_SAMPLE_STEP]
        stamps[sampled_cells, _SAMPLED] = np.arange(len(sampled_cells))
        counts = _over_var(reader, reader.source.counts(probe.rows)[::_SAMPLE_STEP])
        fingerprint["counts_key"] = draft.put("varm", "sampled_counts", counts)
    fingerprint["stamp_key"] = draft.put("obsm", "stamp", stamps)
    draft.record["fingerprint"] = fingerprint


def _over_var(reader: CountsReader, counts: sparse.spmatrix) -> sparse.csr_matrix:
    """Return cells x the matrix's columns as genes of `var` x cells. Of inexact counts, just which are not 0."""
    is_in_matrix = reader.column_of_gene >= 0
    by_gene = sparse.csr_matrix(counts.T)[reader.column_of_gene].multiply(is_in_matrix[:, None])
    by_gene = sparse.csr_matrix(by_gene, dtype=bool if reader.source.used.is_lossy else np.float32)
    by_gene.eliminate_zeros()
    return by_gene


# Cells and labels


def read_membership(adata: AnnData, uns: Mapping[str, Any]) -> tuple[Array | None, bool]:
    """Return each cell's row in the groups table and its stratum, and whether the object was joined with another.

    The first is cells x 2, or None for format 1 and if the entry of `obsm` is gone. A joined cell is in no group.
    """
    if uns.get("membership_key") not in adata.obsm:
        return None, False
    membership = as_codes(adata.obsm[uns["membership_key"]])
    stamps = _read_stamps(adata, uns)
    if stamps is not None:
        is_other = stamps[:, _STAMP] != uns["fingerprint"].get("stamp")
        membership[is_other] = -1
        return membership, bool(is_other.any())

    # Up to 0.4 there was no stamp, but no group can have gained cells
    n_cells = np.append(uns["groups"]["n_cells"], 0)
    row = np.minimum(membership[:, MEMBERSHIP_GROUP], len(n_cells) - 1)
    return membership, bool((np.bincount(row[row >= 0], minlength=len(n_cells)) > n_cells).any())


def _read_stamps(adata: AnnData, uns: Mapping[str, Any]) -> Array | None:
    """Return the entry of `obsm` with each cell's stamp, or None if there is none."""
    obsm_key = uns.get("fingerprint", {}).get("stamp_key")
    return as_codes(adata.obsm[obsm_key]) if obsm_key in adata.obsm else None


def has_same_cells(record: Record, group: str, cells: Array) -> bool:
    """Return whether these positions in `obs` are the cells that a group had in the run, in the same order."""
    return bool(digest_of_names(record.adata.obs_names[cells], ordered=True) == record.groups.at[group, "cells"])


def warn_of_changed_cells(record: Record) -> None:
    """Warn if the results describe other cells than the object has. It may have lost whole groups."""
    if record.uns["cells"] != digest_of_names(record.adata.obs_names, ordered=False):
        remaining = {name: cells for name, cells in record.cells.items() if len(cells)}
        are_intact = all(has_same_cells(record, name, cells) for name, cells in remaining.items())
        if record.is_joined or not remaining or not are_intact:
            warn(
                f"The cells have changed since {record.key!r} was computed; its results still describe the cells of "
                f"that time. Run `{function_name(record.uns['kind'])}` again for the present ones."
            )
            return
    warn_of_changed_labels(record)


def warn_of_changed_labels(record: Record) -> None:
    """Warn if a group's name is still a label, and stands for other cells than it did. A mere renaming is followed."""
    labels = current_labels(record.adata, record.params["groupby"])
    if labels is None or record.membership is None:
        return
    changed = []
    for name in record.group_names():
        label = name if name in labels.names else name.removesuffix(FORMER)
        if label not in labels.names:
            continue
        has_label = labels.codes == labels.names.index(label)
        if "n_labelled" in record.groups:
            n_before = record.groups.at[name, "n_labelled"]
        else:  # up to 0.4: a cell that is in no group may have had the label already
            n_before = len(record.cells[name]) + (has_label & (record.membership[:, MEMBERSHIP_GROUP] < 0)).sum()
        has_lost = share_labelled(labels, label, record.cells[name]) < 1 - _RELABELLED_SHARE
        if has_lost or has_label.sum() > (1 + _RELABELLED_SHARE) * n_before:
            changed.append(label)
    if changed:
        warn(
            f"In {record.params['groupby']!r}, other cells are now labelled {listing(changed)} than when "
            f"{record.key!r} was computed. Its results describe the groups of that time. Run "
            f"`{function_name(record.uns['kind'])}` again for the present ones."
        )


def group_containing(record: Record, cells: Array) -> str | None:
    """Return the name of the stored group, if it has results, that all these cells belong to; otherwise None."""
    record.entry("obsm", record.uns["membership_key"])  # raises if it is gone
    rows = np.unique(np.asarray(record.membership)[cells, MEMBERSHIP_GROUP])
    if len(rows) == 1 and rows[0] >= 0 and not record.groups["skipped"].iloc[rows[0]]:
        return str(record.groups.index[rows[0]])
    return None


def group_of_exactly(record: Record, cells: Array) -> str | None:
    """Return the name of the stored group whose label had just these cells; None if it has lost or gained any."""
    if record.membership is None:
        return None
    used_cells = cells[record.membership[cells, MEMBERSHIP_GROUP] >= 0]  # the others may have lacked a covariate
    name = group_containing(record, used_cells)
    if name is None:
        return None
    stored = record.groups.loc[name]
    return name if len(used_cells) == stored["n_used"] and len(cells) == stored["n_labelled"] else None


# A later step, which must see what the run saw


def require_same_cells(record: Record, cells_by_group: Mapping[str, Array]) -> None:
    """Raise unless these groups have the cells that they had in the run, in the same order."""
    if record.is_joined:
        raise joined_error(record.key, record.uns["kind"])
    for name, cells in cells_by_group.items():
        if not has_same_cells(record, name, cells):
            raise ValueError(
                f"The cells of group {name!r}, or their order, have changed since {record.key!r} was computed. Run "
                f"`{function_name(record.uns['kind'])}` again."
            )


def require_same_values(record: Record, selection: Selection, runner: Runner) -> None:
    """Raise unless each group of a reopened run has the covariates, and the values of its genes, that the run saw."""
    if not all(_has_same_covariates(selection, group) for group in selection.kept_groups):
        raise values_changed_error(record)

    if "checks_key" in record.uns:
        all_checksums = np.asarray(record.entry("varm", record.uns["checks_key"]))  # genes of `var` x groups
        found = replace(selection, counts_reader=None).map(_checksums, runner.part(0), read_ahead=["expression"])
        for name, checksums in found.items():
            genes = selection.genes_by_group[name]
            stored_checksums = all_checksums[genes, record.groups.index.get_loc(name)]
            is_scored = np.isin(genes, record.scored_genes(name))
            if not np.allclose(checksums[is_scored], stored_checksums[is_scored], rtol=0, atol=_CHECKSUM_TOLERANCE):
                raise values_changed_error(record)
    elif record.uns["kind"] == COEXPRESSION:  # format 1 stored no checksums, but its scores can be computed again
        for data in selection:
            stored_scores = record.matrix(data.name)[data.genes][:, data.genes]
            if not reproduces_scores(data.expression, record.method, stored_scores):
                raise values_changed_error(record)


def _has_same_covariates(selection: Selection, group: Group) -> bool:
    """Return whether a group's covariates still give the strata that the run stored."""
    if group.strata is None:
        return True
    columns = [column.iloc[group.cells] for _, column in selection.covariate_table.items()]
    if not any(is_total(column, selection.params["depth"]) for column in columns):
        is_complete = not any(is_missing(column).any() for column in columns)
        return is_complete and np.array_equal(make_strata(*columns), group.strata)
    # Totals are often computed again, which harms nothing. Each stratum must then still lie inside one of each label.
    labels = [pd.factorize(column)[0] for column in columns if not is_numeric(column)]
    return all(is_nested(group.strata, label) for label in labels)


def _checksums(group: GroupData) -> Array:
    """Return the number for each of a group's genes that changes with its values."""
    return group.expression.checksums()


def has_other_counts(uns: Mapping[str, Any], selection: Selection) -> bool:
    """Return whether the selection's counts differ from those that a run sampled; False if that cannot be told."""
    adata, reader = selection.adata, selection.counts_reader
    stamps = _read_stamps(adata, uns)
    counts_key = uns.get("fingerprint", {}).get("counts_key")
    if stamps is None or counts_key not in adata.varm or reader is None or not reader.source.has_counts:
        return False
    cells = selection.cells[stamps[selection.cells, _SAMPLED] >= 0]
    if not len(cells):
        return False
    before = sparse.csr_matrix(in_memory(adata.varm[counts_key]))[:, stamps[cells, _SAMPLED]]
    now = _over_var(reader, reader.counts_in(cells, np.arange(len(reader.source.used.is_rna))))
    genes = np.flatnonzero(reader.column_of_gene >= 0)
    return are_other_counts(before[genes].T, now[genes].T)


def joined_error(key: str, kind: str) -> ValueError:
    """Return the error for a run whose object was joined with another."""
    return ValueError(
        f"This object was joined from several, and {key!r} describes only some of its cells. Run "
        f"`{function_name(kind)}` again on the joined object."
    )


def values_changed_error(record: Record) -> ValueError:
    """Return the error for a run whose results no longer follow from the values in the AnnData."""
    return ValueError(
        f"The values, gene names or covariates have changed since {record.key!r} was computed, so its results no "
        f"longer follow from them. `sc.pp.scale` with `max_value` does that too, since it clips. Restore them, or run "
        f"`{function_name(record.uns['kind'])}` again."
    )


# A new run, which uses the steps of `pp`


def check_earlier_steps(selection: Selection) -> list[Finding]:
    """Return findings for the steps of `pp` that the selection uses, and that saw other counts than it has."""
    groups_by_step = {
        INFORMATIVE_KEY: selection.names if selection.params.get("informative") else [],
        FOREIGN_KEY: [name for name in selection.names if selection.removes_foreign_from(name)],
    }
    findings = []
    for key, groups in groups_by_step.items():
        uns = in_memory(selection.adata.uns.get(key))
        if groups and has_other_counts(uns, selection):
            problem = (
                f"`{function_name(uns['kind'])}` saw other counts than this call reads, so what it found may not hold "
                "for {groups}. Run it again on these values."
            )
            findings += in_groups(uns["kind"], groups, problem)
    return findings


def check_adjustment(record: Record, selection: Selection) -> list[Finding]:
    """Return a finding for each group whose informative genes were chosen without a covariate that is now adjusted for.

    Genes that only follow it then take the places of others. A finer adjustment does no such harm.
    """

    chosen_with = record.params["adjust_for"] or []
    # The groups that the genes were chosen in, such as a type in one condition, count as a label that was adjusted for
    old_labels = [np.asarray(record.membership)[:, MEMBERSHIP_GROUP] + 1]
    for name in set(chosen_with) & set(record.adata.obs.columns):
        column = covariate(record.adata, name)
        if not is_numeric(column):
            old_labels.append(pd.factorize(column, use_na_sentinel=False)[0])

    def is_covered(column: pd.Series, cells: Array) -> bool:
        """Return whether the choice among these cells has allowed for a covariate."""
        if column.name in chosen_with or is_total(column, selection.params.get("depth")):
            return True
        new_label, _ = pd.factorize(column.iloc[cells])
        return any(is_nested(old_label[cells], new_label) for old_label in old_labels)

    groups = []
    for group in selection.kept_groups:
        if not all(is_covered(column, group.cells) for _, column in selection.covariate_table.items()):
            groups.append(group.name)
    problem = (
        f"The informative genes of {{groups}} were chosen with `adjust_for={chosen_with or None}`, and this call "
        f"adjusts for {listing(selection.covariates)}. That costs edges. Run `sc_aldg.pp.informative_genes` with the "
        "same columns."
    )
    return in_groups(INFORMATIVE, groups, problem)
