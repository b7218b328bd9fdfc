"""Go back to the values of a stored run, and refuse if they are no longer those that it saw."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

import numpy as np

from .._aldg.rescoring import reproduces_scores
from .._counts.expression import Expression
from .._messages import listing
from .._network.group import NetworkGroup
from .._typing import Array
from .read.counts import CountsReader, read_networks
from .read.source import open_counts
from .read.values import read_groups
from .select.cells import Group
from .select.selection import Selection, restore
from .store.keys import COEXPRESSION, fingerprint
from .store.reader import Record

_CHECK_TOLERANCE = 2e-4


def scored_genes(record: Record, groups: list[str]) -> Array:
    """Those that any of the groups scored."""
    genes = np.unique(np.concatenate([record.scored(group) for group in groups]))
    if len(genes) < 2:
        raise ValueError(
            f"No pair of genes was scored in {listing(groups)}, so there is nothing to go on with. Run "
            f"`sc_aldg.tl.{record.uns['kind']}` again with a lower `min_detected`, or with other genes."
        )
    return genes


def stored_groups(record: Record, names: Iterable[str]) -> list[Group] | None:
    """With the cells and strata of the run; None if those were not stored."""
    if record.membership is None:
        return None
    groups = []
    for name in names:
        cells = record.cells[name]
        strata = record.membership[cells, 1] if record.params["adjust_for"] else None
        groups.append(Group(name, int(record.groups.at[name, "n_cells"]), cells, False, strata))
    return groups


def revisit_scored(record: Record, names: list[str]) -> Selection:
    """With the genes that were scored: each group's own, if it had such."""
    genes = scored_genes(record, names)
    return revisit(record, genes, names, record.anchors(genes), bool(record.params.get("informative")))


def revisit(
    record: Record,
    genes: Array,
    names: list[str],
    anchors: Array | None = None,
    own_genes: bool = False,
    checked: Collection[str] = (),
) -> Selection:
    """The run's own cells and settings again, for work that must agree with it. Groups may be `checked` already."""
    for name in names:
        if not len(record.cells[name]):
            raise _cells_changed(record, name)
    params = record.params | {"gene_symbols": record.symbols(None)}
    selection = restore(
        record.adata, params, genes, stored_groups(record, names) or names, anchors=anchors, seeds=record.seeds
    )
    if own_genes:
        own = {name: scored for name in names if len(scored := record.scored(name)) > 1}
        selection = replace(
            selection, groups=tuple(replace(each, genes=own.get(each.name)) for each in selection.groups)
        )
    for group in selection.groups:
        if fingerprint(record.adata.obs_names[group.cells], ordered=True) != record.groups.at[group.name, "cells"]:
            raise _cells_changed(record, group.name)
    unchecked = tuple(group for group in selection.groups if group.name not in checked)
    for group, expr in read_groups(replace(selection, groups=unchecked)):
        if not _has_same_values(record, group.name, selection.genes_by_group[group.name], expr):
            raise values_changed(record)
    return selection


def revisited_counts(record: Record, selection: Selection) -> CountsReader | None:
    """Return a reader of what the run's network read, or would have; None if no values can be trusted."""
    depth = record.params["depth"] if "network" in record.uns else "auto"
    reader, _ = open_counts(selection, depth, bool(record.params.get("trust_values")))
    return reader


def revisited_networks(record: Record, selection: Selection) -> Iterator[NetworkGroup]:
    """Return the selection's kept groups as the run's network saw them. Each is read when its turn comes."""
    reader = revisited_counts(record, selection)
    if reader is None:
        raise values_changed(record)
    return read_networks(reader, selection)


def values_changed(record: Record) -> ValueError:
    return ValueError(
        f"The values, gene names or covariates have changed since {record.key!r} was computed, so its results no "
        f"longer follow from them. Restore them, or run `sc_aldg.tl.{record.uns['kind']}` again."
    )


def _cells_changed(record: Record, name: str) -> ValueError:
    return ValueError(
        f"The cells of group {name!r}, or their order, have changed since {record.key!r} was computed. Run "
        f"`sc_aldg.tl.{record.uns['kind']}` again."
    )


def _has_same_values(record: Record, group: str, genes: Array, expr: Expression) -> bool:
    if "checks_key" in record.uns:
        stored = np.asarray(record.entry("varm", record.uns["checks_key"]))[genes, record.groups.index.get_loc(group)]
        scored = np.isin(genes, record.scored(group))
        return bool(np.allclose(expr.checks()[scored], stored[scored], rtol=0, atol=_CHECK_TOLERANCE))
    if record.uns["kind"] != COEXPRESSION:
        return True
    # Format 1 has no checks, so some of its scores are computed again
    return reproduces_scores(expr, record.method, record.matrix(group)[genes][:, genes])
