"""Make a record write to files that every version of anndata and pandas can open, and save again."""

from collections.abc import Mapping
from copy import deepcopy
from functools import cache
from io import BytesIO
from typing import Any

import pandas as pd


def portable(entry: Any) -> Any:
    """Without None, which anndata before 0.12 cannot read, and with tables of categories in place of strings.

    pandas 3 turns strings into a type that anndata refuses to write under pandas 2.
    """
    if isinstance(entry, Mapping):
        return {name: portable(value) for name, value in entry.items() if value is not None}
    if isinstance(entry, pd.DataFrame):
        texts = [name for name, kind in entry.dtypes.items() if pd.api.types.is_string_dtype(kind)]
        return entry.assign(**{name: _categories(entry[name]) for name in texts})
    return entry


def _categories(column: pd.Series) -> pd.Categorical:
    values = column.to_numpy(object)
    return pd.Categorical(values, pd.Index(sorted(set(values)) or [""], dtype=object))


class _PortableWhenWritten(dict[str, Any]):
    """Looking a key up gives the entry as it was stored. anndata's writers go through `items`."""

    def items(self) -> Any:
        return portable(dict(self)).items()

    def __deepcopy__(self, memo: dict[int, Any]) -> "_PortableWhenWritten":
        return _PortableWhenWritten(deepcopy(dict(self), memo))

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (portable(self),)  # so that a pickle opens without sc_aldg


def for_uns(record: Mapping[str, Any]) -> dict[str, Any]:
    """The record as it is while in memory, and portable in a file."""
    return _PortableWhenWritten(record) if _teach_anndata() else dict(portable(record))


@cache
def _teach_anndata() -> bool:
    """anndata has no public way to add a writer, so this tries a private one, and checks what then reaches a file."""
    import h5py
    import zarr
    from anndata.io import write_elem

    def write(parent: Any, name: str, record: Any, *, _writer: Any, dataset_kwargs: Mapping[str, Any] = {}) -> None:
        _writer.write_elem(parent, name, dict(record.items()), dataset_kwargs=dataset_kwargs)

    try:
        from anndata._io.specs import _REGISTRY, IOSpec

        for kind in (h5py.Group, zarr.Group):
            _REGISTRY.register_write(kind, _PortableWhenWritten, IOSpec("dict", "0.1.0"))(write)
        with h5py.File(BytesIO(), "w") as file:
            write_elem(file, "uns", {"record": _PortableWhenWritten(unset=None, kept=1)})
            return list(file["uns/record"]) == ["kept"]
    except Exception:  # whatever a later anndata changes, the plain form still writes
        return False
