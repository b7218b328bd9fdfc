"""Imports go one way, as docs/contributing.md describes."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import sc_aldg
from sc_aldg._aldg.methods.registry import METHODS

ROOT = Path(sc_aldg.__file__).parent
# Each may import those before it
ON_ARRAYS = [
    *("_typing", "_messages", "_strata", "_fdr"),
    *("_kernels", "_counts", "_run", "_aldg", "_network", "_differential", "_modules", "_trajectory", "stats"),
]
ORDER = [*ON_ARRAYS, "datasets", "_anndata", "pp", "tl", "get", "pl"]
FILES = [path for path in sorted(ROOT.rglob("*.py")) if path != ROOT / "__init__.py"]


def room(path):
    return path.relative_to(ROOT).parts[0].removesuffix(".py")


def nodes(path):
    return ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def imports(path):
    """The dotted name of everything that a file imports, split."""
    package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
    for node in nodes(path):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from ([*module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("name", sorted({room(path) for path in FILES}))
def test_imports_go_one_way(name):
    for path in (path for path in FILES if room(path) == name):
        for top, *inner in imports(path):
            if top == "sc_aldg" and inner[0] != name:
                assert ORDER.index(inner[0]) < ORDER.index(name), (path, inner)
                assert not any(part.startswith("_") for part in inner[1:]), (path, inner)
            assert name not in ON_ARRAYS or top not in ("anndata", "scanpy", "matplotlib"), (path, top)
            assert name == "_kernels" or top not in ("numba", "llvmlite"), (path, top)


def test_the_networks_wing_does_not_import_the_papers():
    """The order above keeps the paper's wing from importing ours."""
    for path in (path for path in FILES if room(path) == "_network"):
        assert not {name[1] for name in imports(path) if name[0] == "sc_aldg"} & {"_aldg"}, path


def test_no_files_import_each_other_in_a_circle():
    name_of = {path: ".".join(path.relative_to(ROOT.parent).with_suffix("").parts) for path in FILES}
    needs = {name: {".".join(parts[:-1]) for parts in imports(path)} for path, name in name_of.items()}
    assert set(TopologicalSorter(needs).static_order()) >= set(needs)  # it raises on a circle


def test_only_the_methods_compare_a_methods_or_kernels_name():
    names = {*METHODS, "bitset", "sweep", "adaptive", "expressed"} - {"aldg"}  # that is also the default key
    for path in (path for path in FILES if path.parent.name not in ("methods", "measures")):
        for node in nodes(path):
            if isinstance(node, ast.Compare):
                words = {each.value for each in ast.walk(node) if isinstance(each, ast.Constant)}
                about_key = ast.unparse(node.left) in ("key", "'aldg'")
                assert not words & (names if about_key else names | {"aldg"}), (path, node.lineno)


def test_compiled_code_outside_the_kernels_folder_is_private_to_its_file():
    """A kernel's cache follows its own file and that folder, and nothing else."""
    for path in (path for path in FILES if room(path) != "_kernels"):
        for node in nodes(path):
            if isinstance(node, ast.FunctionDef):
                compiled = {ast.unparse(each) for each in node.decorator_list} & {
                    "kernel",
                    "kernel_in_place",
                    "helper",
                    "inlined",
                    "allocator",
                }
                assert not compiled or node.name.startswith("_"), (path, node.name)
