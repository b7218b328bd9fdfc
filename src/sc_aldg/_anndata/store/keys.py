"""Names in the stored format, and how labels become keys."""

import hashlib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

FORMAT_VERSION = 3

# Files hold no None, so these are absent from the parameters when they were not set
OPTIONAL_PARAMS = (
    *("groupby", "groups", "anchors", "gene_symbols", "layer", "adjust_for", "min_cells", "max_cells"),
    *("min_expression", "fdr", "depth", "codes_are_labels"),
)

# A record's `kind` is the `tl` function that wrote it
COEXPRESSION = "coexpression"
CELL_NETWORKS = "cell_networks"
PROJECTED = "project_modules"
INFORMATIVE = "informative_genes"  # of `pp`
DIFFERENTIAL = "differential_coexpression"

INFORMATIVE_KEY = "informative"
SCORES = "varp_key"  # the column of the groups table that names each group's main matrix

_UNSAFE = re.compile(r"[/\\\x00-\x1f]")
_RESERVED = re.compile(r"|\..*|__.*|_index|zarr\.json")  # as a whole name, in HDF5, zarr or anndata
_LONGEST_BYTES = 160  # zarr makes a folder of each key


def safe_name(label: str) -> str:
    name = _UNSAFE.sub("_", label).encode()[:_LONGEST_BYTES].decode(errors="ignore")
    return f"x{name}" if _RESERVED.fullmatch(name) else name


def distinct_names(labels: list[str], prefix: str = "", taken: frozenset[str] = frozenset()) -> list[str]:
    """A safe name for each label, distinct even on a file system that ignores letter case."""
    used, names = {name.casefold() for name in taken}, [""] * len(labels)
    # Labels that are safe go first, so that they stand unchanged
    for index in sorted(range(len(labels)), key=lambda i: safe_name(prefix + labels[i]) != prefix + labels[i]):
        name = stem = safe_name(prefix + labels[index])
        copy = 1
        while name.casefold() in used:
            copy += 1
            name = f"{stem}_{copy}"
        used.add(name.casefold())
        names[index] = name
    return names


def is_record(entry: Any) -> bool:
    return isinstance(entry, Mapping) and "format_version" in entry and "kind" in entry


def fingerprint(names: pd.Index, *, ordered: bool) -> str:
    """A digest of cell names that is the same in every library version."""
    items = [str(name) for name in names.to_numpy(object)]
    return hashlib.blake2b("\0".join(items if ordered else sorted(items)).encode(), digest_size=8).hexdigest()


def loaded(entry: Any) -> Any:
    """A stored entry in memory; `read_lazy` leaves arrays and tables on disk."""
    if isinstance(entry, pd.DataFrame | pd.Series):
        return entry
    for method in ("to_memory", "compute"):
        if hasattr(entry, method):
            return getattr(entry, method)()
    return {name: loaded(value) for name, value in entry.items()} if isinstance(entry, Mapping) else entry


def plain(value: Any) -> Any:
    """A stored parameter as Python's own type; a file gives back numpy's."""
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
