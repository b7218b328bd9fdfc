"""The names and conventions of the stored format, which the reader and the writer share.

docs/reference/storage.md describes the format. A *record* is the mapping that a run leaves in `uns[key]`.
"""

import hashlib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._typing import Array

FORMAT_VERSION = 3

# Files hold no None, so these parameters are absent from a file if they were not set. The reader puts them back.
OPTIONAL_PARAMS = (
    "groupby",
    "groups",
    "anchors",
    "gene_symbols",
    "layer",
    "adjust_for",
    "min_cells",
    "max_cells",
    "min_expression",
    "fdr",
    "depth",
    "codes_are_labels",
)

# A record's `kind` is the name of the function that wrote it
COEXPRESSION = "coexpression"
CELL_NETWORKS = "cell_networks"
PROJECTED = "project_modules"
RARE = "rare_modules"
INFORMATIVE = "informative_genes"
FOREIGN = "foreign_genes"
DIFFERENTIAL = "differential_coexpression"
DYNAMIC = "dynamic_coexpression"
KINDS = (COEXPRESSION, CELL_NETWORKS, PROJECTED, RARE, INFORMATIVE, FOREIGN, DIFFERENTIAL, DYNAMIC)

RUN_PART = "scores"  # the part of a record that the run itself wrote, and no later step

INFORMATIVE_KEY = "informative"  # where in `uns` the record of `pp.informative_genes` is
FOREIGN_KEY = "foreign"  # and that of `pp.foreign_genes`

# The columns of `obsm["<key>_membership"]`. Both hold -1 for a cell that is in no group.
MEMBERSHIP_GROUP = 0  # the row of the cell's group in the groups table
MEMBERSHIP_STRATUM = 1

# The columns of `varm["<key>_seeds"]`
SEEDS_SEED = 0  # the seed of the gene's shuffles
SEEDS_IS_ANCHOR = 1

_UNSAFE_CHARACTERS = re.compile(r"[/\\\x00-\x1f]")  # slashes and control characters
_RESERVED_NAMES = re.compile(r"|\..*|__.*|_index|zarr\.json")  # empty, or special to HDF5, zarr or anndata
_MOST_NAME_BYTES = 160  # zarr makes a folder of each key, and file systems limit the length of a name


def function_name(kind: str) -> str:
    """Return the full name of the function that writes records of a `kind`, for messages."""
    module = "pp" if kind in (INFORMATIVE, FOREIGN) else "tl"
    return f"sc_aldg.{module}.{kind}"


def matrix_column(field: str | None) -> str:
    """Return the column of the groups table that holds each group's `varp` key for `field`, such as "pval".

    None stands for the main matrix: the scores, or the differences of a differential test.
    """
    return "varp_key" if field is None else f"{field}_key"


def safe_name(label: str) -> str:
    """Return a label as a name that can be a key in h5ad and zarr files. Most labels stay as they are."""
    name = _UNSAFE_CHARACTERS.sub("_", label)
    name = name.encode()[:_MOST_NAME_BYTES].decode(errors="ignore")  # the cut may fall inside a character
    if _RESERVED_NAMES.fullmatch(name):
        return f"x{name}"
    return name


def distinct_names(labels: list[str], prefix: str = "", taken: frozenset[str] = frozenset()) -> list[str]:
    """Return a safe name for each `prefix + label`, distinct from the others and from those that are `taken`.

    A name that would clash gets "_2", "_3" and so on. Letter case does not count, as on some file systems.
    """
    stems = [safe_name(prefix + label) for label in labels]
    # Labels that were safe already choose first, so that they keep their names
    was_altered = [stem != prefix + label for stem, label in zip(stems, labels, strict=True)]
    order = sorted(range(len(labels)), key=lambda index: was_altered[index])

    names = list(stems)
    used = {name.casefold() for name in taken}
    for index in order:
        number = 1
        while names[index].casefold() in used:
            number += 1
            names[index] = f"{stems[index]}_{number}"
        used.add(names[index].casefold())
    return names


def is_record(entry: Any) -> bool:
    """Return whether an entry of `uns` is the record of one of our runs."""
    return isinstance(entry, Mapping) and "format_version" in entry and "kind" in entry


def is_record_of(entry: Any, *kinds: str) -> bool:
    """Return whether an entry of `uns` is the record of a run of one of these kinds."""
    return is_record(entry) and entry["kind"] in kinds


def digest_of_names(names: pd.Index, *, ordered: bool) -> str:
    """Return a short digest of cell names, which depends on their order only if `ordered`.

    It is made from the text alone, so that it is the same under every version of pandas and numpy.
    """
    strings = [str(name) for name in names.to_numpy(object)]
    if not ordered:
        strings.sort()
    text = "\0".join(strings)
    return hashlib.blake2b(text.encode(), digest_size=8).hexdigest()


def in_memory(entry: Any) -> Any:
    """Return a stored entry with all the arrays and tables that `read_lazy` left on disk loaded."""
    if isinstance(entry, pd.DataFrame | pd.Series):  # a column could answer to the attribute names below
        return entry
    if hasattr(entry, "to_memory"):  # a lazy table
        return entry.to_memory()
    if hasattr(entry, "compute"):  # a Dask array
        return entry.compute()
    if isinstance(entry, Mapping):
        return {name: in_memory(value) for name, value in entry.items()}
    return entry


def as_codes(entry: Any) -> Array:
    """Return an entry of `obsm` as whole numbers. An outer join leaves NaN for the new cells, which becomes -1."""
    return np.asarray(np.nan_to_num(np.asarray(in_memory(entry)), nan=-1), np.int64)


def with_python_types(params: Mapping[str, Any]) -> dict[str, Any]:
    """Return the parameters with Python's scalars and lists in place of numpy's, which a file gives back."""
    converted = dict(params)
    for name, value in converted.items():
        if isinstance(value, np.ndarray | np.generic):
            converted[name] = value.tolist()
    return converted
