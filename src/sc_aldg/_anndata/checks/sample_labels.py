"""Find the columns of `obs` that may tell samples apart, and warn of modules that only those make."""

import re
from collections.abc import Mapping

import numpy as np

from ..._messages import listing, warn
from ..._typing import Array
from ..select.cells import read_labels
from ..select.selection import Selection

# Columns of `obs` with these words in their names may tell samples apart. The short words must stand alone.
_SAMPLE_WORDS = re.compile(
    r"donor|sample|batch|condition|patient|individual|subject|replicate|library|orig.ident|treatment|stim|disease"
    r"|diagnosis|genotype|time.?point|(?<![a-z])(run|lane|plate|mouse|animal|study|dataset)(?![a-z])",
    re.IGNORECASE,
)


def sample_columns(selection: Selection) -> list[str]:
    """Return the names of the columns of `obs` that are named like a sample, or are adjusted for."""
    names = [name for name in selection.adata.obs.columns if isinstance(name, str)]
    return [name for name in names if _SAMPLE_WORDS.search(name) or name in selection.covariates]


def read_sample_labels(selection: Selection, cells: Array) -> dict[str, Array]:
    """Return those `sample_columns` that hold labels, as codes from 0 for these cells."""
    adata = selection.adata
    labels = {}
    for name in sample_columns(selection):
        try:
            codes, _ = read_labels(adata, name)
        except (ValueError, TypeError):  # it holds amounts, not labels
            continue
        _, labels[name] = np.unique(codes[cells], return_inverse=True)  # the cells may lack some levels
    return labels


def advice_to_adjust(selection: Selection, label: str) -> str:
    """Return the argument that adjusts a run for one more label, as text for a warning."""
    adjust_for = [*selection.covariates, label] if selection.covariates else label
    return f"`adjust_for={adjust_for!r}`"


def warn_of_confounded_modules(selection: Selection, confounded: Mapping[str, list[str]], tool: str) -> None:
    """Warn once of the modules that hold mostly through a label, from their names by label. `tool` takes the remedy."""
    if not confounded:
        return
    label = max(confounded, key=lambda name: len(confounded[name]))
    warn(
        f"The genes of {listing(dict.fromkeys(confounded[label]))} go together mostly because they differ between the "
        f"levels of `obs[{label!r}]`. To keep just what holds inside each level, pass "
        f"{advice_to_adjust(selection, label)} to `{tool}`."
    )
