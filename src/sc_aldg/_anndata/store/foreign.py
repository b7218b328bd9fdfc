"""The stored form of other cells' RNA. docs/reference/storage.md describes the entries.

A record may have two entries on it:

- "foreign" is what `pp.foreign_genes` found. A run that uses it keeps a copy, so that later steps agree with that run
  whatever becomes of the original.
- "foreign_marks" has the foreign genes that `tl.coexpression` noticed in the other groups, and did not remove.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._counts.foreign import NO_SOURCE
from ..._typing import Array
from ..select.cells import cells_by_code
from ..select.foreign import ForeignGenes, ForeignRna
from .following import current_names
from .keys import FOREIGN, as_codes, distinct_names
from .record import Record
from .writer import Draft

_REMOVED = "foreign"
_MARKS = "foreign_marks"


def put_foreign_rna(draft: Draft, foreign: ForeignRna | None) -> None:
    """Add to the draft what is removed from its groups, if anything."""
    if foreign is None:
        return
    # The step's own key is "foreign", so this gives "foreign_shares" there, and "aldg_foreign_shares" in a run
    prefix = "" if draft.record["kind"] == FOREIGN else f"{_REMOVED}_"
    adata = draft.adata
    columns = distinct_names(foreign.genes.sources)
    shares = pd.DataFrame(foreign.cell_shares, index=adata.obs_names, columns=columns, dtype=np.float32)
    profiles = pd.DataFrame(foreign.profiles.T, index=adata.var_names, columns=columns, dtype=np.float32)
    draft.record[_REMOVED] = {
        **_put_genes(draft, foreign.genes, prefix),
        "left_out_key": _put_over_var(draft, f"{prefix}left_out", foreign.is_left_out, fill=False),
        "shares_key": draft.put("obsm", f"{prefix}shares", shares),
        "profiles_key": draft.put("varm", f"{prefix}profiles", profiles),
        "counts_per_cell": _groups_by_sources(draft, foreign.counts_per_cell),
    }


def put_leaks(draft: Draft, explained: Mapping[str, Array], source_shares: Mapping[str, Array]) -> None:
    """Add what only `pp.foreign_genes` stores. The last two arguments are by group, and are as in `Leaks`."""
    draft.record["explained_key"] = _put_over_var(draft, "explained", explained, fill=np.float32(0))
    draft.record["source_shares"] = _groups_by_sources(draft, source_shares)


def put_foreign_marks(draft: Draft, marks: ForeignGenes | None) -> None:
    """Add to the draft the foreign genes that a run noticed and kept, if any."""
    if marks is not None:
        draft.record[_MARKS] = _put_genes(draft, marks, prefix=f"{_MARKS}_")


def _put_over_var(draft: Draft, suffix: str, by_group: Mapping[str, Array], fill: Any) -> str:
    """Add a genes x groups table to `varm`, from some groups' values for every gene, and return its name."""
    all_genes = dict.fromkeys(by_group, np.arange(draft.adata.n_vars))
    return draft.put_by_gene(suffix, all_genes, by_group, fill)


def _groups_by_sources(draft: Draft, by_group: Mapping[str, Array]) -> Array:
    """Return some groups' values by source as an array with a row for each of the record's groups; NaN for the rest."""
    absent = np.full(len(next(iter(by_group.values()))), np.nan)
    return np.array([by_group.get(name, absent) for name in draft.record["groups"]["name"]])


def _put_genes(draft: Draft, genes: ForeignGenes, prefix: str) -> dict[str, Any]:
    """Add the groups' foreign genes to the draft, and return the record's entry on them."""
    source_of_cell = genes.source_of_cell.astype(np.int32)[:, None]
    return {
        "groupby": genes.groupby,
        "sources": genes.sources,
        "has_group": np.array([name in genes.source_of_gene for name in draft.record["groups"]["name"]]),
        "source_key": _put_over_var(draft, f"{prefix}source", genes.source_of_gene, fill=np.int32(NO_SOURCE)),
        "source_cells_key": draft.put("obsm", f"{prefix}source_cells", source_of_cell),
    }


def read_foreign_rna(record: Record) -> ForeignRna | None:
    """Return what was removed from a stored run's groups, or found by `pp.foreign_genes`; None if nothing was."""
    if _REMOVED not in record.uns:
        return None
    stored = record.uns[_REMOVED]
    genes = _read_genes(record, stored)
    groups = list(genes.source_of_gene)
    counts_per_cell = dict(zip(record.groups.index, stored["counts_per_cell"], strict=True))
    return ForeignRna(
        genes=genes,
        is_left_out={group: record.by_gene(stored["left_out_key"], group) for group in groups},
        counts_per_cell={group: counts_per_cell[group] for group in groups},
        cell_shares=np.asarray(record.entry("obsm", stored["shares_key"])),
        profiles=np.asarray(record.entry("varm", stored["profiles_key"])).T,
    )


def read_sources_of_genes(record: Record, group: str) -> Array:
    """Return, for every gene of `var`, the source whose RNA it largely is in this group, or else None."""
    for name in (_REMOVED, _MARKS):
        if name in record.uns and record.uns[name]["has_group"][record.groups.index.get_loc(group)]:
            return _read_genes(record, record.uns[name], [group]).source_names(group)
    return np.full(record.adata.n_vars, None, object)


def read_explained_shares(record: Record, group: str) -> Array:
    """Return, for every gene of `var`, the share of its counts that `pp.foreign_genes` put down to its source."""
    return record.by_gene(record.uns["explained_key"], group)


def read_source_shares(record: Record) -> pd.DataFrame:
    """Return groups x sources: the share of the group's RNA that `pp.foreign_genes` found the source to bring."""
    sources = _read_genes(record, record.uns[_REMOVED], groups=[]).sources
    return pd.DataFrame(record.uns["source_shares"], index=record.groups.index, columns=sources)


def with_foreign_to(record: Record, group: str, edges: pd.DataFrame) -> pd.DataFrame:
    """Return a table of edges between positions in `var`, with the source of `gene_a` or else that of `gene_b`."""
    source_of_gene = read_sources_of_genes(record, group)
    source_of_a, source_of_b = source_of_gene[edges["gene_a"]], source_of_gene[edges["gene_b"]]
    has_source = pd.notna(source_of_gene)
    sources = np.where(has_source[edges["gene_a"]], source_of_a, source_of_b)
    return edges.assign(foreign_to=pd.Series(sources, index=edges.index, dtype=object))


def _read_genes(record: Record, stored: Mapping[str, Any], groups: list[str] | None = None) -> ForeignGenes:
    """Return what `_put_genes` stored for these groups, or by default for all, with the sources' current names."""
    if groups is None:
        groups = list(record.groups.index[np.asarray(stored["has_group"], bool)])
    source_of_cell = as_codes(record.entry("obsm", stored["source_cells_key"])).ravel()
    stored_names = [str(name) for name in stored["sources"]]
    source_cells = cells_by_code(source_of_cell, len(stored_names))
    groupby = np.asarray(stored["groupby"]).tolist()
    sources = current_names(record.adata, groupby, stored_names, source_cells)
    source_of_gene = {group: record.by_gene(stored["source_key"], group) for group in groups}
    return ForeignGenes(groupby, sources, source_of_cell, source_of_gene)
