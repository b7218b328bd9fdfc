"""Records reach files in a portable form, whether or not anndata's private registry of writers can be used."""

import sys
from functools import cache

import anndata
import h5py
import pandas as pd
import pytest
import zarr
from anndata._io import specs

from sc_aldg import get, tl
from sc_aldg._anndata.store import portable


def remove_the_module(monkeypatch):
    monkeypatch.setitem(sys.modules, "anndata._io.specs", None)


def change_the_signature(monkeypatch):
    monkeypatch.setattr(specs._REGISTRY, "register_write", lambda *, source, destination: None)


def call_the_writer_with_other_arguments(monkeypatch):
    register_write = specs._REGISTRY.register_write

    def register(*args):
        return lambda write: register_write(*args)(lambda *element, _writer, **_: write(*element, writer=_writer))

    monkeypatch.setattr(specs._REGISTRY, "register_write", register)


def make_registering_do_nothing(monkeypatch):
    monkeypatch.setattr(specs._REGISTRY, "register_write", lambda *_: lambda writer: writer)


def register_for_hdf5_only(monkeypatch):
    register_write = specs._REGISTRY.register_write

    def register(group_type, *args):
        return register_write(group_type, *args) if group_type is h5py.Group else lambda writer: writer

    monkeypatch.setattr(specs._REGISTRY, "register_write", register)


def register_a_writer_that_keeps_none(monkeypatch):
    register_write = specs._REGISTRY.register_write

    def write(parent, name, record, **_):
        anndata.io.write_elem(parent, name, dict(record))

    monkeypatch.setattr(specs._REGISTRY, "register_write", lambda *args: lambda _: register_write(*args)(write))


def forget_the_registration(monkeypatch):
    """Start as a new process does: with a record class that anndata does not know, and no attempt made to add it."""
    monkeypatch.setattr(portable, "_PortableWhenWritten", type("Record", (portable._PortableWhenWritten,), {}))
    monkeypatch.setattr(portable, "_register_writer", cache(portable._register_writer.__wrapped__))


def anndata_writes_subclasses_of_dict():
    """From 0.14 it does, through `items`. A record is then portable in files without a writer of ours."""
    try:
        anndata.io.write_elem(zarr.group(), "record", type("Subclass", (dict,), {})())
    except specs.registry.IORegistryError:
        return False
    return True


def assert_files_are_portable(adata, path):
    expected = get.edges(adata)
    zarr_store = zarr.storage.MemoryStore()
    adata.write_h5ad(path)
    adata.write_zarr(zarr_store)
    for opened in (anndata.read_h5ad(path), anndata.read_zarr(zarr_store)):
        record = opened.uns["aldg"]
        assert "layer" not in record["params"] and record["params"]["method"] == "aldg"
        assert isinstance(record["groups"]["name"].dtype, pd.CategoricalDtype)
        pd.testing.assert_frame_equal(get.edges(opened), expected)


def test_an_unset_parameter_is_none_in_memory_and_absent_from_files(adata, tmp_path, monkeypatch):
    forget_the_registration(monkeypatch)
    tl.coexpression(adata)
    assert_files_are_portable(adata, tmp_path / "a.h5ad")
    assert adata.uns["aldg"]["params"]["layer"] is None


@pytest.mark.parametrize(
    "break_registry",
    [
        remove_the_module,
        change_the_signature,
        call_the_writer_with_other_arguments,
        make_registering_do_nothing,
        register_for_hdf5_only,
        register_a_writer_that_keeps_none,
    ],
)
def test_results_are_stored_read_and_written_without_the_registry(adata, tmp_path, monkeypatch, break_registry):
    expected = get.edges(tl.coexpression(adata, copy=True))
    forget_the_registration(monkeypatch)
    with monkeypatch.context() as during_the_run:  # anndata itself needs its registry to write the files
        break_registry(during_the_run)
        tl.coexpression(adata)

    # No trace of the attempt: a plain dict, and anndata still writes other people's None
    if break_registry in (remove_the_module, change_the_signature) or not anndata_writes_subclasses_of_dict():
        assert type(adata.uns["aldg"]) is dict and "layer" not in adata.uns["aldg"]["params"]
    adata.uns["other"] = {"unset": None}
    pd.testing.assert_frame_equal(get.edges(adata), expected)
    assert_files_are_portable(adata, tmp_path / "a.h5ad")
    assert anndata.read_h5ad(tmp_path / "a.h5ad").uns["other"] == {"unset": None}
