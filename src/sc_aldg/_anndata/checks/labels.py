"""Find the columns of `obs` that hold labels, and tell by their names which say how the cells were collected.

A clustering always explains edges, and that is biology. So any label is listed, and only such a one is warned of.
"""

import re
from collections.abc import Iterable

import pandas as pd

from ..._network.confounding import is_nested, labels_to_try
from ..._strata import is_numeric
from ..._typing import Array
from ..cluster.tasks import ByGroup
from ..select.cells import is_total, looks_continuous, obs_column
from ..select.selection import Selection
from ..store.writer import paths_of_all_records

# These may be part of a word, as in "donorID"
_COLLECTION_STEMS = re.compile(
    "donor|sample|batch|condition|patient|individual|subject|participant|replicate|library|orig ident|treatment|stim"
    "|disease|diagnosis|genotype|time ?point|chemistry|technology|platform|protocol|ethnicity|ancestry|suspension"
    "|experiment|cohort|dataset|specimen|biopsy|flowcell|hashtag|sequencer|instrument|perturbation"
)
# These must stand alone: "age" is no part of "lineage"
_COLLECTION_WORDS = re.compile(
    r"\b(assay|tissue|organ|organism|species|sex|gender|stage|age|day|week|hour|time|date|visit|embryo|litter|strain"
    r"|mouse|animal|run|lane|plate|chip|channel|pool|hto|kit|tech|method|study|site|lab|center|centre|source|section"
    r"|slide|slice|fov|region|location|drug|dose|rep)s?\b"
)
# A name with one of these says what the cells are, whatever else it holds: "leiden_batch", "cell_cycle_stage"
_STATE_WORDS = re.compile(r"leiden|louvain|cluster|snn res|cell ?type|annotation|cycle|phase")

_MOST_NUMBERED_LEVELS = 30  # more whole numbers are amounts, such as genes detected, unless the name says otherwise


def tells_of_collection(name: str) -> bool:
    """Return whether a column's name suggests how, when or from whom the cells were collected."""
    with_spaces = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)  # between the words of "SampleDay"
    words = re.sub(r"[^a-z]+", " ", with_spaces.lower())
    if _STATE_WORDS.search(words):
        return False
    return bool(_COLLECTION_STEMS.search(words) or _COLLECTION_WORDS.search(words))


def labels_by_group(selection: Selection, with_adjusted: bool = False) -> ByGroup:
    """Return for each kept group the labels that could confound it, by name, as codes from 0 for its cells.

    `with_adjusted` adds those that are adjusted for.
    """
    columns = _label_columns(selection)
    by_group = ByGroup()
    for group in selection.kept_groups:
        labels = {name: _as_codes(codes[group.cells]) for name, codes in columns.items()}
        names = labels_to_try(labels, selection.covariates)
        if with_adjusted:
            names += [name for name in labels if name in selection.covariates]
        by_group[group.name] = {name: labels[name] for name in names}
    return by_group


def name_columns(names: Iterable[str], most: int = 4) -> str:
    """Return the names of some columns of `obs` for a message, such as "`obs['donor']` or `obs['day']`"."""
    columns = [f"`obs[{name!r}]`" for name in dict.fromkeys(names)]
    if len(columns) > most:
        columns = [*columns[:most], f"{len(columns) - most} more columns"]
    return " or ".join(columns)


def advice_to_adjust(selection: Selection, names: Iterable[str]) -> str:
    """Return the argument that adjusts a run for these labels too, as text. One that covers others stands for them."""
    labels = {name: _as_codes(obs_column(selection.adata, name).iloc[selection.cells]) for name in names}
    finest: list[str] = []
    for name in sorted(labels, key=lambda name: -labels[name].max()):
        if not any(is_nested(labels[other], labels[name]) for other in finest):
            finest.append(name)
    adjust_for = [*selection.covariates, *finest]
    return f"`adjust_for={adjust_for[0] if len(adjust_for) == 1 else adjust_for!r}`"


def _label_columns(selection: Selection) -> dict[str, Array]:
    """Return the codes of all cells in each column of `obs` that holds labels, but for our own results."""
    adata = selection.adata
    results = paths_of_all_records(adata)
    columns = {}
    for name in adata.obs.columns:
        if not isinstance(name, str) or f"obs/{name}" in results:
            continue
        column = obs_column(adata, name)
        if is_total(column, selection.params.get("depth")) or looks_continuous(column):
            continue
        try:
            codes = _as_codes(column)
        except TypeError:  # it holds lists or the like
            continue
        is_amount = is_numeric(column) and codes.max() >= _MOST_NUMBERED_LEVELS
        if not is_amount or tells_of_collection(name) or name in selection.covariates:
            columns[name] = codes
    return columns


def _as_codes(labels: pd.Series | Array) -> Array:
    """Return each cell's level, numbered from 0 in the order of the cells. A missing label is a level too."""
    codes, _ = pd.factorize(labels, use_na_sentinel=False)
    return codes.astype("int32")  # type: ignore[no-any-return]
