"""What every run stores besides its own results: its parameters, groups, seeds and sources, and what may mislead."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..._run.seeds import gene_seeds
from ..._typing import Array
from ..select.cells import count_cells_in_thin_strata
from ..select.selection import Selection
from .fingerprint import put_fingerprint
from .foreign import put_foreign_rna
from .keys import INFORMATIVE, RUN_PART, SEEDS_IS_ANCHOR, SEEDS_SEED, distinct_names, with_python_types
from .record import Record
from .writer import Draft

# The checks whose warnings make up a record's `note`, which programs written for 0.4 may read
_NOTED_CHECKS = ("values", "confounder", "foreign_rna", "shared_factor", "shared_noise", "crowded_time")


def start_record(draft: Draft, kind: str, selection: Selection) -> None:
    """Start the record of a new run, once its groups and genes are settled. `kind` is the name of the tool."""
    draft.record |= {
        "kind": kind,
        "params": with_python_types(selection.params),
        "groups": _groups_table(selection),
        "n_vars": selection.adata.n_vars,
    }
    put_fingerprint(draft, selection)
    draft.record["seeds_key"] = draft.put("varm", "seeds", _seeds_table(selection))
    if kind != INFORMATIVE:  # no later step goes back to that one's cells
        put_foreign_rna(draft, selection.foreign)


def describe_source(selection: Selection, size_origins: Iterable[str] = ()) -> dict[str, str]:
    """Return the record's entry on the matrix that the counts were read from, and on what gave the groups' sizes."""
    warnings = [finding.warning for finding in selection.findings if finding.check in _NOTED_CHECKS]
    remarks = [finding.message for finding in selection.findings if finding.check == "depth"]
    source = {
        "values": "" if selection.counts_reader is None else selection.counts_reader.source.used.name,
        "depth": "; ".join(dict.fromkeys(size_origins)),
        "note": " ".join(dict.fromkeys(filter(None, warnings))),
        "scores_note": " ".join(remarks[:1]),
    }
    return {name: text for name, text in source.items() if text}


def read_findings(record: Record) -> pd.DataFrame:
    """Return what the checks found in a run and its later steps, with the columns of `get.checks`."""
    by_part = record.uns.get("findings", {})
    rows = []
    if "fingerprint" not in record.uns:  # up to 0.4 a run kept only notes, which do not say what group they are on
        source = record.uns.get("network") or record.uns.get("source") or {}
        rows += [(None, name, name == "note", str(source[name])) for name in ("note", "scores_note") if name in source]
    for part in sorted(by_part, key=lambda part: (part != RUN_PART, part != "modules")):  # in the order of the steps
        for finding in by_part[part].itertuples():
            group = record.groups.index[finding.group_row] if finding.group_row >= 0 else None
            rows.append((group, finding.check, finding.warned, finding.message))
    dtypes = {"group": object, "check": object, "warned": bool, "message": object}
    return pd.DataFrame(rows, columns=list(dtypes), dtype=object).astype(dtypes)


def confounders_warned_of(record: Record) -> set[tuple[str, str]]:
    """Return each group and label of which the run itself has warned."""
    findings = record.uns.get("findings", {}).get(RUN_PART)
    if findings is None:
        return set()
    warned = findings.query("warned and check == 'confounder'")
    return set(zip(record.groups.index[warned["group_row"]], warned["label"], strict=True))


def _groups_table(selection: Selection) -> pd.DataFrame:
    """Return the record's table of groups, with a row for each. Later results add columns to it."""
    groups = selection.groups
    names = [group.name for group in groups]
    table = {
        "name": np.array(names, object),
        "column": np.array(distinct_names(names), object),  # the group's column in the tables of `varm`
        "n_cells": [group.n_cells for group in groups],
        "n_used": [0 if group.skipped else len(group.cells) for group in groups],
        "skipped": [group.skipped for group in groups],
        "n_strata": [1 if group.strata is None else int(group.strata.max()) + 1 for group in groups],
        "n_in_thin_strata": [count_cells_in_thin_strata(group) for group in groups],
    }
    reasons = [group.reason for group in groups]
    if any(reasons):
        table["reason"] = np.array(reasons, object)
    return pd.DataFrame(table)


def _seeds_table(selection: Selection) -> Array:
    """Return the seed of each gene's shuffles and whether it is an anchor, genes of `var` x 2."""
    seeds = np.zeros((selection.adata.n_vars, 2), np.uint64)
    seeds[:, SEEDS_SEED] = gene_seeds(selection.seed, selection.adata.var_names)
    if selection.anchor_genes is not None:
        seeds[selection.anchor_genes, SEEDS_IS_ANCHOR] = 1
    return seeds
