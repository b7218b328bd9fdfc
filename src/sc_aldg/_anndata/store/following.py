"""Follow a stored run's groups to the names that their cells have now."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._strata import members
from ..._typing import Array
from ..select.cells import read_labels
from .keys import PROJECTED, fingerprint, loaded


def stored_cells(adata: AnnData, uns: Mapping[str, Any]) -> Array | None:
    """Cells x 2: each cell's row in the groups table and its stratum, or -1. Format 1 has none."""
    name = uns.get("membership_key")
    return None if name is None or name not in adata.obsm else np.asarray(loaded(adata.obsm[name]))


def cells_by_group(adata: AnnData, uns: Mapping[str, Any], membership: Array | None) -> list[Array]:
    """The cells that each group has now."""
    table = uns["groups"]
    if membership is not None:
        return members(np.append(membership[:, 0] + 1, len(table) + 1))[1:-1]
    labels = _labels(adata, uns)
    if labels is None:
        return [np.arange(adata.n_obs)] * len(table)
    by_name = dict(zip(labels[1], members(labels[0] + 1)[1:], strict=True))
    if set(table["name"]) <= set(by_name):
        return [by_name[name] for name in table["name"]]
    by_digest = {fingerprint(adata.obs_names[cells], ordered=True): cells for cells in by_name.values()}
    nobody = np.zeros(0, int)
    return [by_digest.get(row.cells, by_name.get(row.name, nobody)) for row in table.itertuples(index=False)]


def current_names(adata: AnnData, uns: Mapping[str, Any], cells: list[Array]) -> list[str]:
    """A group takes the one label that its cells share with no other group; a split or merged one keeps its name."""
    stored = [str(name) for name in uns["groups"]["name"]]
    labels = _labels(adata, uns)
    if labels is None:
        return stored
    found = [np.unique(labels[0][own]) for own in cells]
    owners = np.bincount(np.concatenate(found) + 1)
    follows = [len(codes) == 1 and codes[0] >= 0 and owners[codes[0] + 1] == 1 for codes in found]
    taken = {labels[1][codes[0]] for codes, follow in zip(found, follows, strict=True) if follow}
    return [
        labels[1][codes[0]] if follow else f"{name} (former)" if name in taken else name
        for name, codes, follow in zip(stored, found, follows, strict=True)
    ]


def renamed(uns: Mapping[str, Any], names: Mapping[str, str]) -> dict[str, Any]:
    """The record with its groups under these names, and with plain strings whatever the file held."""

    def table(frame: pd.DataFrame, *of_groups: str) -> pd.DataFrame:
        texts = [name for name in frame if not pd.api.types.is_numeric_dtype(frame[name])]
        frame = frame.astype(dict.fromkeys(texts, object))
        return frame.assign(**{column: frame[column].map(names).astype(object) for column in of_groups})

    record = {**uns, "groups": table(uns["groups"], "name")}
    if "modules" in uns:
        part, origin = uns["modules"], ["group"] * (uns["kind"] != PROJECTED)
        record["modules"] = {
            **part,
            "groups": [names[str(name)] for name in part["groups"]],
            "preservation": table(part["preservation"], *origin, "in_group"),
        }
        if "summary" in part:
            record["modules"]["summary"] = table(part["summary"], *origin)
    if "differential_modules" in uns:
        part = uns["differential_modules"]
        record["differential_modules"] = {**part, **{name: table(part[name], "group") for name in ("tests", "samples")}}
    return record


def _labels(adata: AnnData, uns: Mapping[str, Any]) -> tuple[Array, list[str]] | None:
    groupby = uns["params"].get("groupby")
    try:
        return None if groupby is None else read_labels(adata, str(groupby))
    except (KeyError, ValueError):  # the column is gone, or holds labels no longer
        return None
