"""Settings of Sphinx."""

import inspect
import os
import re
from importlib.metadata import version as installed_version

from sphinx.util.typing import stringify_annotation

project = "sc_aldg"
author = "The sc_aldg developers"
copyright = author
release = installed_version(project)

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.intersphinx",
    "sphinx.ext.napoleon",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
html_theme = "furo"
html_title = project
myst_heading_anchors = 3

# Each name in a namespace's `__all__` gets a page
autosummary_ignore_module_all = False
autodoc_typehints = "none"  # `add_types` writes them
python_use_unqualified_type_names = True
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_custom_sections = ["Returns"]  # ours are prose, which napoleon would take for a type

OTHER_DOCS = {
    "anndata": "https://anndata.scverse.org/en/stable/",
    "distributed": "https://distributed.dask.org/en/stable/",
    "matplotlib": "https://matplotlib.org/stable/",
    "networkx": "https://networkx.org/documentation/stable/",
    "numpy": "https://numpy.org/doc/stable/",
    "pandas": "https://pandas.pydata.org/docs/",
    "python": "https://docs.python.org/3/",
    "scanpy": "https://scanpy.scverse.org/en/stable/",
}
# Only the hosted build links to them, so that any other needs no network. Set READTHEDOCS=True to try the links.
if os.environ.get("READTHEDOCS") == "True":
    intersphinx_mapping = {name: (url, None) for name, url in OTHER_DOCS.items()}
intersphinx_timeout = 30

# A type as Python spells it, and the name under which it is documented
PUBLIC_NAMES = {
    r"\banndata\.[\w.]*AnnData\b": "anndata.AnnData",
    r"\bpandas\.core\.\w+\.": "pandas.",
    r"\bnumpy\.ndarray\[.*?numpy\.dtype\[[\w.]+\]\]": "numpy.ndarray",
    r"\bnumpy\.[\w.]*NDArray\[[\w.]+\]": "numpy.ndarray",
    r"\bnumpy\.random\.\w+\.": "numpy.random.",
    r"\bmatplotlib\.axes\._axes\.": "matplotlib.axes.",
    r"\bpathlib\._local\.": "pathlib.",
    r"\bsc_aldg\.stats\._\w+\.": "sc_aldg.stats.",
    r"\bnx\.": "networkx.",
    r"(?<![\w.])Client\b": "distributed.Client",
}


def type_name(annotation):
    """Return an annotation as text, in names that can be linked."""
    text = stringify_annotation(annotation, "fully-qualified")
    for pattern, public_name in PUBLIC_NAMES.items():
        text = re.sub(pattern, public_name, text)
    return text


def add_types(app, what, name, function, options, lines):
    """Write the types of a function's parameters and result into the lines of its docstring."""
    if what != "function":
        return
    annotations = inspect.get_annotations(function)
    typed_lines = []
    for line in lines:
        parameter = re.match(r":param (\w+):", line)
        if parameter and parameter[1] in annotations:
            typed_lines.append(f":type {parameter[1]}: {type_name(annotations[parameter[1]])}")
        typed_lines.append(line)

    # The result's type comes after the parameters, which end at the first heading
    if "return" in annotations:
        headings = (number for number, line in enumerate(typed_lines) if line.startswith(".. rubric::"))
        end = next(headings, len(typed_lines))
        typed_lines[end:end] = ["", f":rtype: {type_name(annotations['return'])}", ""]
    lines[:] = typed_lines


def drop_docstring_of_type(app, what, name, value, options, lines):
    """Leave a constant with its value alone. It would otherwise show the docstring of its type, such as `tuple`."""
    if what == "data" and lines[:1] == (type(value).__doc__ or "").splitlines()[:1]:
        lines.clear()


def setup(app):
    app.connect("autodoc-process-docstring", drop_docstring_of_type)
    app.connect("autodoc-process-docstring", add_types, priority=600)  # after napoleon
