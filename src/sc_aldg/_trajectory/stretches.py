"""Describe a tie that changes: the **stretch** of time in which it is strongest, and its pattern in words."""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from .contrasts import PairSums

PATTERNS = ("forms", "breaks", "transient", "flips", "stronger", "weaker")
FORMS, BREAKS, TRANSIENT, FLIPS, STRONGER, WEAKER = range(len(PATTERNS))

_FEWEST_BINS = 2  # inside a stretch, and on any side of it

# A stretch in the middle has two free ends, and fits noise more easily than one that reaches an end of the trajectory.
# So only a share of its gain counts, less a fixed cost in z^2.
_INTERIOR_SHARE = 0.7
_INTERIOR_COST = 8

# A tie also holds outside its stretch if it has this |z| there, and keeps this share of its correlation inside
_HOLDING_Z = 3
_HOLDING_SHARE = 0.25
_FLIPPED_SHARE = 0.4  # in place of `_HOLDING_SHARE`, if the sign is the opposite

_PAIRS_AT_ONCE = 4096


class Stretches(NamedTuple):
    """Where some ties are strongest. All are by pair."""

    first_bin: Array
    last_bin: Array
    inside: Array  # the correlation there
    outside: Array  # and in all other cells
    change: Array  # later less earlier; for a stretch in the middle, inside less outside
    pattern: Array  # positions in `PATTERNS`


def describe(sums: PairSums, n_cells: Array) -> Stretches:
    """Return the stretch and the pattern of each pair. `n_cells` is by bin."""
    n_bins = len(n_cells)
    first_bin, last_bin = _best_stretches(sums.bin_correlations(n_cells), n_cells)
    bins = np.arange(n_bins)[:, None]
    is_inside = (bins >= first_bin) & (bins <= last_bin)  # bins x pairs
    inside, _ = _correlation_and_z(sums, is_inside)
    outside, outside_z = _correlation_and_z(sums, ~is_inside)

    is_early = first_bin == 0
    is_late = last_bin == n_bins - 1
    is_clear_outside = np.abs(outside_z) >= _HOLDING_Z
    outside_share = outside * np.sign(inside) / np.maximum(np.abs(inside), 1e-9)  # negative for the opposite sign
    holds_outside = is_clear_outside & (outside_share >= _HOLDING_SHARE)
    flips = is_clear_outside & (outside_share <= -_FLIPPED_SHARE)
    # Each line overrides those above it
    pattern = np.full(len(inside), TRANSIENT, np.int8)
    pattern[is_late] = FORMS
    pattern[is_early] = BREAKS
    pattern[holds_outside] = STRONGER
    pattern[holds_outside & is_early] = WEAKER
    pattern[flips] = FLIPS
    change = np.where(is_early, outside - inside, inside - outside)

    # Chance decides which side of a flip is the stronger, so its stretch is always the one before it
    swaps_sides = flips & is_late
    return Stretches(
        first_bin=np.where(swaps_sides, 0, first_bin),
        last_bin=np.where(swaps_sides, first_bin - 1, last_bin),
        inside=np.where(swaps_sides, outside, inside),
        outside=np.where(swaps_sides, inside, outside),
        change=change,
        pattern=pattern,
    )


def _best_stretches(correlation: Array, n_cells: Array) -> tuple[Array, Array]:
    """Return each pair's first and last bin of the stretch that stands out most, from its bins x pairs correlations."""
    n_bins = len(n_cells)
    first_bin, last_bin = np.triu_indices(n_bins, _FEWEST_BINS - 1)
    bins_before = first_bin
    bins_after = n_bins - 1 - last_bin
    fits_before = (bins_before == 0) | (bins_before >= _FEWEST_BINS)
    fits_after = (bins_after == 0) | (bins_after >= _FEWEST_BINS)
    is_whole = (bins_before == 0) & (bins_after == 0)
    is_allowed = fits_before & fits_after & ~is_whole
    first_bin, last_bin = first_bin[is_allowed], last_bin[is_allowed]
    is_interior = (first_bin > 0) & (last_bin < n_bins - 1)

    # Stretches x bins: the weights that give the mean inside, and the mean outside
    bins = np.arange(n_bins)
    cells_inside = n_cells * ((bins >= first_bin[:, None]) & (bins <= last_bin[:, None]))
    cells_outside = n_cells - cells_inside
    n_inside = cells_inside.sum(axis=1)
    n_outside = cells_outside.sum(axis=1)
    inside_weights = (cells_inside / n_inside[:, None]).astype(np.float32)
    outside_weights = (cells_outside / n_outside[:, None]).astype(np.float32)
    precision = (1 / (1 / n_inside + 1 / n_outside)).astype(np.float32)  # of the difference of two correlations

    best = np.zeros(correlation.shape[1], int)
    for start in range(0, len(best), _PAIRS_AT_ONCE):
        pairs = slice(start, start + _PAIRS_AT_ONCE)
        inside = correlation[:, pairs].T @ inside_weights.T  # pairs x stretches
        outside = correlation[:, pairs].T @ outside_weights.T
        gain = precision * np.square(inside - outside)
        gain = np.where(is_interior, _INTERIOR_SHARE * gain - _INTERIOR_COST, gain)
        gain[np.abs(inside) < np.abs(outside)] = -np.inf  # a stretch is where the tie is, not where it is absent
        best[pairs] = gain.argmax(axis=1)
    return first_bin[best], last_bin[best]


def _correlation_and_z(sums: PairSums, is_in: Array) -> tuple[Array, Array]:
    """Return each pair's correlation, and the z of its tie, in the bins that bins x pairs mark for it."""
    marked = PairSums(*(by_bin * is_in for by_bin in sums))
    all_bins = np.ones(len(is_in), np.float32)
    return marked.correlation(all_bins), marked.z(all_bins)
