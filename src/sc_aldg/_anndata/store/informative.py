"""The stored form of each group's informative genes."""

from collections.abc import Mapping

import numpy as np

from ..._typing import Array
from ..select.cells import read_labels
from ..select.selection import Selection
from .writer import Draft


def put_informative_genes(
    draft: Draft, selection: Selection, chosen: Mapping[str, Array], signal: Mapping[str, Array]
) -> None:
    """Add to the draft which genes each group chose, and their signal. Both are by group, and over all of `var`."""
    draft.put_scored(selection.genes_by_group, chosen)
    draft.record["signal_key"] = draft.put_by_gene("signal", selection.genes_by_group, signal, np.float32(0))
    draft.add_group_column("n_genes", {name: int(is_chosen.sum()) for name, is_chosen in chosen.items()}, 0)
    # From this count a later tool can tell whether a label still has the same cells
    draft.add_group_column("n_labelled", _cells_per_label(selection), 0)


def _cells_per_label(selection: Selection) -> dict[str, int]:
    """Return how many cells have each label of `groupby`, those with a missing covariate included."""
    groupby = selection.params["groupby"]
    if groupby is None:
        return {selection.groups[0].name: selection.adata.n_obs}
    codes, names = read_labels(selection.adata, groupby)
    return dict(zip(names, np.bincount(codes[codes >= 0]).tolist(), strict=True))
