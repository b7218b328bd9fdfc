"""Warn of values and covariates that will mislead, at most once for each cause."""

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._aldg.depth_effect import DepthEffect, measure_depth_effect
from ..._counts.coding import is_whole
from ..._counts.expression import Expression
from ..._messages import listing, warn
from ..._run.seeds import generator
from ..._strata import is_missing, is_numeric
from ..._typing import Array
from ..read.blocks import read_columns
from ..read.matrices import stale_totals
from ..read.values import read_groups
from ..select.cells import DEPTH_COLUMNS, Group, obs_column, subsample
from ..select.genes import gene_labels
from ..select.selection import Selection

_RAW_COUNTS = (
    "The values look like raw counts, whose scores all follow sequencing depth. Normalise "
    "first (`sc.pp.normalize_total`, `sc.pp.log1p`), or point `layer=` at normalised values."
)
_GROUPS, _CELLS, _GENES = 3, 600, 64
_COUNTED_GENES, _FEWEST_COUNTED = 1000, 20


def vetted_groups(
    selection: Selection,
    note: str | None = None,
    tell: Callable[[str], None] | None = None,
    thinned: Collection[str] = (),
    ahead: Callable[[Iterator[Any]], Iterator[Any]] = iter,
) -> Iterator[tuple[Group, Expression]]:
    """The groups of a new run. Their one warning comes after the values are accepted, and before the long work.

    `note` is what is already known to be wrong with the values. The other checks would only repeat it.
    Where a network is built, that depth inflates the scores is no warning, and goes to `tell`.
    `thinned` names the groups whose strata are those of depths that the stored values do not have yet.
    `ahead` may read each group before its turn.
    """
    warned = False
    swamped = np.zeros(selection.adata.n_vars, bool)
    for index, (group, expr) in enumerate(ahead(read_groups(selection))):
        if not warned:
            problem = _RAW_COUNTS if _look_like_counts(expr.values.data) else note
            if problem is None and index == 0:
                problem = _stale_problem(selection)
                if problem is None and (inflated := _depth_problem(selection, thinned)):
                    problem = inflated if tell is None else tell(inflated)
            if problem is not None:
                warned = True
                warn(problem)
        if selection.method.follows_sd and not _look_like_counts(expr.values.data):
            swamped[selection.genes_by_group[group.name]] |= expr.swamped()
        yield group, expr
    if swamped.any():
        labels = gene_labels(selection.adata, selection.params["gene_symbols"])[swamped]
        warn(
            f"A few far outliers widen the windows of {listing(labels)}, so their {selection.method.label} scores are "
            "unreliable. Drop those cells, or clip or log-transform the values. "
            "The network uses ranks, and is not harmed."
        )


def warn_of_nothing_scored(selection: Selection, scored: Mapping[str, Array]) -> None:
    if empty := [name for name, mask in scored.items() if mask.sum() < 2]:
        cause = "are constant there"
        if selection.method.min_detected:
            cause += f", or seen in fewer cells than `min_detected={selection.method.min_detected!r}`"
        warn(f"No pair of genes is left to score in {listing(empty, 20)}: the chosen genes {cause}. Choose others.")


def _look_like_counts(non_zeros: Array) -> bool:
    probe = non_zeros[:: len(non_zeros) // 10_000 + 1]
    return bool(len(probe) and probe.min() > 0 and probe.max() > 1 and is_whole(probe))


def _stale_problem(selection: Selection) -> str | None:
    for name in selection.covariates:
        if name.lower() in DEPTH_COLUMNS and (problem := stale_totals(selection, name)):
            return (
                f"{problem} `adjust_for` therefore leaves depth in the scores. Compute the totals on the "
                "counts, before `sc.pp.normalize_total`. The network finds the true depth by itself."
            )
    return None


def _depth_problem(selection: Selection, thinned: Collection[str]) -> str | None:
    """Check a sample of pairs in the largest groups, under whatever adjustment the run has."""
    groups = [group for group in selection.kept if group.strata is None or group.name not in thinned]
    if not groups or not selection.method.counts_cells:
        return None
    obs = selection.adata.obs
    named = [name for name in obs.columns if str(name).lower() in DEPTH_COLUMNS]
    column = next((name for name in named if is_numeric(obs_column(selection.adata, name))), None)
    large = [item for item in _depth_effects(selection, groups, column) if item[0].is_large]
    if not large:
        return None
    effect, name = max(large, key=lambda item: item[0].depth_only - item[0].shuffled)
    if column in selection.covariates:
        fix = (
            f"`adjust_for={selection.covariates}` leaves too few cells in each stratum to take it out. "
            'The network adjusts for all of them at once: see `get.network`, or `method="network"` between conditions'
        )
    else:
        fix = f'To free the scores of it, pass `adjust_for="{column or "total_counts"}"`' + (
            " as well" if selection.covariates else ""
        )
        fix += "" if column else ", after `sc.pp.calculate_qc_metrics(adata, inplace=True)` on the counts"
    return (
        f"Sequencing depth inflates the {selection.method.label} scores. In a sample of pairs of group {name!r}, depth "
        f"alone gives a mean of {effect.depth_only:.3f}, against {effect.observed:.3f} observed and "
        f"{effect.shuffled:.3f} for shuffled genes. {fix}."
    )


def _depth_effects(selection: Selection, groups: list[Group], column: str | None) -> Iterator[tuple[DepthEffect, str]]:
    """With no column, the number of other genes that a cell detects stands for its depth."""
    method = selection.method
    rng = generator(method.rng, "depth check")
    n_columns = selection.stored.matrix.shape[1]
    probed = rng.permutation(selection.columns)[: _GENES if column else min(_GENES, n_columns // 2)]
    # Counting the probed genes themselves would tie them to each other
    counted = rng.permutation(np.setdiff1d(np.arange(n_columns), probed))[: 0 if column else _COUNTED_GENES]
    if not column and len(counted) < _FEWEST_COUNTED:
        return
    groups = sorted(groups, key=lambda group: -len(group.cells))[:_GROUPS]
    picks = [subsample(group.cells, _CELLS, method.rng, "depth check") for group in groups]
    cells = np.sort(np.concatenate(picks))
    values = read_columns(selection.stored.matrix, cells, np.concatenate([probed, counted]))
    detected = np.asarray((values[:, len(probed) :] > 0).sum(axis=1)).ravel()
    depth = obs_column(selection.adata, column).iloc[cells] if column else pd.Series(detected)
    for group, own in zip(groups, picks, strict=True):
        rows = np.searchsorted(cells, own)
        rows = rows[~is_missing(depth)[rows]]
        block, along = values[:, : len(probed)][rows].toarray(), depth.iloc[rows].to_numpy(float)
        strata = None if group.strata is None else group.strata[np.searchsorted(group.cells, cells[rows])]
        if len(rows) > 1 and (column or _acts_like_depth(block, along)):
            yield measure_depth_effect(block, along, method, strata), group.name


def _acts_like_depth(block: Array, detected: Array) -> bool:
    """Depth raises the detection of nearly every gene; a difference between cell types does not."""
    if not (block >= 0).all():
        return False
    trend = (detected - detected.mean()) @ (block > 0)
    informative = (block > 0).any(axis=0) & (block == 0).any(axis=0)
    return bool(informative.any() and (trend[informative] > 0).mean() >= 0.8)
