"""The docs and the metadata agree with the package. Nothing here builds the site or runs the guide."""

import inspect
import re
import runpy
import tomllib
from pathlib import Path

import pytest

import sc_aldg

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
NAMESPACES = [name for name in sc_aldg.__all__ if inspect.ismodule(getattr(sc_aldg, name))]
GUIDE_PAGES = sorted((DOCS / "guide").glob("*.md"))


def test_the_api_page_lists_every_namespace():
    page = (DOCS / "reference" / "api.rst").read_text(encoding="utf-8")
    listed = re.findall(r"^ +sc_aldg\.(\w+)$", page, re.MULTILINE)
    assert sorted(listed) == sorted(NAMESPACES)


@pytest.mark.parametrize("namespace", NAMESPACES)
def test_every_public_function_is_in_all_and_so_gets_a_page(namespace):
    module = getattr(sc_aldg, namespace)
    functions = {name for name, _ in inspect.getmembers(module, inspect.isfunction) if not name.startswith("_")}
    assert functions <= set(module.__all__)


def test_types_are_shown_under_their_public_names():
    pytest.importorskip("sphinx")
    type_name = runpy.run_path(str(DOCS / "conf.py"))["type_name"]
    shown = set()
    for namespace in NAMESPACES:
        for _, function in inspect.getmembers(getattr(sc_aldg, namespace), inspect.isfunction):
            shown.update(map(type_name, inspect.get_annotations(function).values()))

    assert {"anndata.AnnData", "pandas.DataFrame", "numpy.ndarray", "networkx.Graph"} <= shown
    assert [text for text in shown if "._" in text] == []


@pytest.mark.parametrize("page", GUIDE_PAGES, ids=lambda page: page.stem)
def test_the_guide_names_only_functions_that_exist(page):
    pattern = rf"(?:`|sc_aldg\.)({'|'.join(NAMESPACES)})\.(\w+)"
    named = re.findall(pattern, page.read_text(encoding="utf-8"))
    unknown = [f"{namespace}.{name}" for namespace, name in named if name not in getattr(sc_aldg, namespace).__all__]
    assert unknown == []


@pytest.mark.parametrize("page", GUIDE_PAGES, ids=lambda page: page.stem)
def test_the_guide_reads_no_file_that_a_user_lacks(page):
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    assert re.findall(r"\.read\w*\(.*", "".join(blocks)) == []


def test_the_citation_has_the_version_of_the_package():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["version"]
    assert f"version: {version}" in (ROOT / "CITATION.cff").read_text(encoding="utf-8").splitlines()
