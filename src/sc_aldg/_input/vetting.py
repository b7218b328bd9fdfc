"""Warn of values that will mislead: raw counts, and scores that are largely an effect of sequencing depth."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._analysis.depth_effect import DepthEffect, measure_depth_effect
from .._engine.sample import Sample
from .._engine.seeds import generator
from .._engine.strata import is_missing, is_numeric
from .._messages import warn
from .._typing import Array
from .blocks import read_columns
from .cells import Group, obs_column, subsample
from .reading import read_samples
from .selection import Selection

DEPTH_COLUMNS = ("total_counts", "n_counts")
_RAW_COUNTS = (
    "The values look like raw counts, in which every gene follows sequencing depth. Normalise "
    "first (`sc.pp.normalize_total`, `sc.pp.log1p`), or point `layer=` at normalised values."
)
_GROUPS, _CELLS, _GENES = 3, 600, 64
_COUNTED_GENES, _FEWEST_COUNTED = 1000, 20


def vetted_samples(
    selection: Selection, note: str | None = None, has_network: bool = False
) -> Iterator[tuple[Group, Sample]]:
    """The samples of a new run, with at most one warning: after the values are accepted, before the long work.

    `note` is what is already known to be wrong with the values. The depth check would only repeat it.
    """
    warned = False
    for index, (group, sample) in enumerate(read_samples(selection)):
        if not warned:
            problem = _RAW_COUNTS if _look_like_counts(sample.values.data) else note
            if problem is None and index == 0:
                problem = _depth_problem(selection, has_network)
            if problem is not None:
                warned = True
                warn(problem)
        yield group, sample


def _look_like_counts(non_zeros: Array) -> bool:
    probe = non_zeros[:: len(non_zeros) // 10_000 + 1]
    return bool(len(probe) and probe.min() > 0 and probe.max() > 1 and not (probe % 1).any())


def _depth_problem(selection: Selection, has_network: bool) -> str | None:
    """Check a sample of pairs in the largest groups."""
    method = selection.method
    adata = selection.adata
    if selection.params["adjust_for"] is not None or not method.counts_cells:
        return None
    column = next(
        (name for name in DEPTH_COLUMNS if name in adata.obs.columns and is_numeric(obs_column(adata, name))), None
    )
    rng = generator(method.rng, "depth check")
    n_columns = selection.matrix.shape[1]
    n_probed = _GENES if column else min(_GENES, n_columns // 2)
    probed = rng.permutation(selection.columns)[:n_probed]
    # Counting the probed genes themselves would tie them to each other
    counted = rng.permutation(np.setdiff1d(np.arange(n_columns), probed))[: 0 if column else _COUNTED_GENES]
    if not column and len(counted) < _FEWEST_COUNTED:
        return None
    groups = sorted(selection.kept, key=lambda group: -len(group.cells))[:_GROUPS]
    picks = [subsample(group.cells, _CELLS, method.rng, "depth check") for group in groups]
    cells = np.sort(np.concatenate(picks))
    values = read_columns(selection.matrix, cells, np.concatenate([probed, counted]))
    detected = np.asarray((values[:, len(probed) :] > 0).sum(axis=1)).ravel()
    depth = obs_column(adata, column).iloc[cells] if column else pd.Series(detected)
    effects: list[tuple[DepthEffect, str]] = []
    for group, own in zip(groups, picks, strict=True):
        rows = np.searchsorted(cells, own)
        rows = rows[~is_missing(depth)[rows]]
        block, along = values[:, : len(probed)][rows].toarray(), depth.iloc[rows].to_numpy(float)
        if len(rows) > 1 and (column or _acts_like_depth(block, along)):
            effects.append((measure_depth_effect(block, along, method), group.name))
    large = [item for item in effects if item[0].is_large]
    if not large:
        return None
    effect, name = max(large, key=lambda item: item[0].depth_only - item[0].shuffled)
    fix = "The edges of `get.network` are free of it. To free the scores too, pass" if has_network else "Pass"
    fix += f' `adjust_for="{column or "total_counts"}"`'
    fix += "" if column else ", after `sc.pp.calculate_qc_metrics(adata, inplace=True)` on the counts"
    return (
        f"Sequencing depth inflates the {method.label} scores. In a sample of pairs of group {name!r}, depth alone "
        f"gives a mean of {effect.depth_only:.3f}, against {effect.observed:.3f} observed and "
        f"{effect.shuffled:.3f} for shuffled genes. {fix}."
    )


def _acts_like_depth(block: Array, detected: Array) -> bool:
    """Depth raises the detection of nearly every gene; a difference between cell types does not."""
    if not (block >= 0).all():
        return False
    trend = (detected - detected.mean()) @ (block > 0)
    informative = (block > 0).any(axis=0) & (block == 0).any(axis=0)
    return bool(informative.any() and (trend[informative] > 0).mean() >= 0.8)
