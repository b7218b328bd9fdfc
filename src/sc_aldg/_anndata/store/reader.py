"""Read a stored run back as a `Record`, with errors that say what to do if it is gone."""

from typing import Any

import pandas as pd
from anndata import AnnData

from ..._messages import listing
from ..select.genes import check_tables
from .fingerprint import joined_error, read_membership, warn_of_changed_cells
from .following import current_cells, current_names, rename_groups
from .keys import (
    COEXPRESSION,
    FORMAT_VERSION,
    OPTIONAL_PARAMS,
    function_name,
    in_memory,
    is_record_of,
    with_python_types,
)
from .record import Record


def read_record(adata: AnnData, key: str, *kinds: str, check_cells: bool = True) -> Record:
    """Return the run stored under `key`, which must be of one of `kinds`; by default that of `tl.coexpression`.

    With `check_cells`, the user is warned if the cells or their labels are no longer those that the run saw.
    """
    if not isinstance(adata, AnnData):
        raise TypeError(f"Pass an AnnData, not a {type(adata).__name__}.")
    check_tables(adata)
    uns = _load_record(adata, key, kinds or (COEXPRESSION,))
    uns["params"] = dict.fromkeys(OPTIONAL_PARAMS) | with_python_types(uns["params"])

    membership, is_joined = read_membership(adata, uns)
    group_cells = current_cells(adata, uns, membership)
    stored_names = [str(name) for name in uns["groups"]["name"]]
    names = current_names(adata, uns["params"]["groupby"], stored_names, group_cells)
    new_name_of = dict(zip(stored_names, names, strict=True))
    uns = rename_groups(uns, new_name_of)
    record = Record(
        adata=adata,
        key=key,
        uns=uns,
        params=dict(uns["params"]),
        groups=uns["groups"].set_index(pd.Index(names, dtype=object)),
        cells=dict(zip(names, group_cells, strict=True)),
        current_name_of=new_name_of,
        membership=membership,
        is_joined=is_joined,
    )
    if check_cells:
        warn_of_changed_cells(record)
    return record


def read_earlier_step(adata: AnnData, key: str, kind: str) -> Record:
    """Return the record of a step of `pp` for a new run, or raise if other cells have been joined to its own."""
    record = read_record(adata, key, kind, check_cells=False)
    if record.is_joined:
        raise joined_error(key, kind)
    return record


def _load_record(adata: AnnData, key: str, kinds: tuple[str, ...]) -> dict[str, Any]:
    """Return `uns[key]` in memory, or raise unless it is a record of one of `kinds` in a format that we can read."""
    available_keys = [name for name, entry in adata.uns.items() if is_record_of(entry, *kinds)]
    if key not in available_keys:
        fix = f"Run `{function_name(kinds[0])}` first"
        if available_keys:
            fix += f", or pass one of the keys {listing(available_keys)}"
        raise KeyError(f"No results of this kind under {key!r}. {fix}.")

    uns: dict[str, Any] = in_memory(adata.uns[key])
    if uns["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{key!r} has format version {uns['format_version']}, and this sc_aldg reads up to "
            f"{FORMAT_VERSION}. Upgrade sc_aldg."
        )
    # `anndata.concat` with `uns_merge` drops the entries in which the objects differ
    if not {"params", "groups", "cells"} <= set(uns):
        raise joined_error(key, uns["kind"])
    return uns
