"""Store a record so that the files written from it open under every version of anndata and pandas.

Users rely on two things:

1. Straight after a run, a parameter that was not set is None in `uns[key]["params"]`.
2. Files hold no None, which anndata before 0.12 cannot read, and their tables hold no string columns, which pandas 3
   turns into a type that anndata refuses to write under pandas 2.

So a record must change on its way to a file, and anndata has no public way to arrange that. It picks a writer by an
object's type: a plain dict is written with its None, and before anndata 0.14 a subclass is refused. The callback of
`write_dispatched` is no help, because it is the user who calls `write_h5ad` or `write_zarr`.

We therefore add a writer to anndata's private registry. If that ever stops working, records are stored in the portable
form from the start. The second promise then still holds, and a parameter that was not set is absent instead of None.
"""

import warnings
from collections.abc import Mapping
from copy import deepcopy
from functools import cache
from io import BytesIO
from typing import Any

import pandas as pd
from anndata.io import read_elem


def record_for_uns(record: Mapping[str, Any]) -> dict[str, Any]:
    """Return the dict to put in `uns` for a record: unchanged in memory if anndata allows, and portable in a file."""
    if _register_writer():
        return _PortableWhenWritten(record)
    return _portable_record(record)


def _portable_record(record: Mapping[str, Any]) -> dict[str, Any]:
    """Return a plain copy of a record that has, at any depth, no None and no table with a string column."""
    portable = {}
    for name, value in record.items():
        if isinstance(value, Mapping):
            portable[name] = _portable_record(value)
        elif isinstance(value, pd.DataFrame):
            portable[name] = _strings_to_categories(value)
        elif value is not None:
            portable[name] = value
    return portable


def _strings_to_categories(table: pd.DataFrame) -> pd.DataFrame:
    """Return a copy of a table in which every string column is categorical."""
    categorical_columns = {}
    for name, dtype in table.dtypes.items():
        if pd.api.types.is_string_dtype(dtype):
            strings = table[name].to_numpy(object)
            categories = sorted(set(strings)) or [""]  # a table with no rows still gets one category
            categorical_columns[name] = pd.Categorical(strings, pd.Index(categories, dtype=object))
    return table.assign(**categorical_columns)


class _PortableWhenWritten(dict[str, Any]):
    """A record that gives its entries as they are when they are looked up, and in the portable form when written."""

    def items(self) -> Any:
        """Return the entries in the portable form.

        Code that rebuilds `uns` from plain dicts, such as `AnnData.to_memory`, goes through this method. Its result
        is no longer of this class, so it has to be portable already.
        """
        return _portable_record(dict(self)).items()

    def __deepcopy__(self, memo: dict[int, Any]) -> "_PortableWhenWritten":
        """Return a copy that keeps its None, for `AnnData.copy`."""
        return _PortableWhenWritten(deepcopy(dict(self), memo))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the record as a plain portable dict, which opens without sc_aldg."""
        return dict, (dict(self.items()),)


def _write_record(parent: Any, name: str, record: _PortableWhenWritten, *, _writer: Any, **options: Any) -> None:
    """Write a record to an HDF5 or zarr group as a plain portable dict. anndata calls this, with its `_writer`."""
    _writer.write_elem(parent, name, dict(record.items()), **options)


@cache
def _register_writer() -> bool:
    """Add `_write_record` to anndata's private registry, and return whether it then works for both HDF5 and zarr.

    A failed attempt needs no undoing. The registration concerns `_PortableWhenWritten` alone, and after a failure no
    record is of that class. The trial files exist only in memory.
    """
    try:
        # What anndata or zarr has to say about the trial is of no use to the user
        with warnings.catch_warnings(action="ignore"):
            import h5py
            import zarr
            from anndata._io.specs import _REGISTRY, IOSpec

            for group_type in (h5py.Group, zarr.Group):
                register = _REGISTRY.register_write(group_type, _PortableWhenWritten, IOSpec("dict", "0.1.0"))
                register(_write_record)
            with h5py.File(BytesIO(), "w") as hdf5_file:
                return _writes_portably(hdf5_file) and _writes_portably(zarr.group())
    except Exception:  # a private interface can change in any way
        return False


def _writes_portably(root: Any) -> bool:
    """Return whether a trial record, written to an empty HDF5 or zarr group, reads back whole but for its None."""
    from anndata.experimental import write_dispatched

    def write_as_usual(write: Any, parent: Any, name: str, element: Any, *, dataset_kwargs: Any, **_: Any) -> None:
        """Write an element with the function that anndata picked for it."""
        write(parent, name, element, dataset_kwargs=dataset_kwargs)

    # `write_zarr` takes this route, which asks more of the registry than `write_elem` does
    write_dispatched(root, "uns", {"record": _PortableWhenWritten(unset=None, kept=1)}, callback=write_as_usual)
    return bool(read_elem(root["uns"]) == {"record": {"kept": 1}})
