"""Measure how much of a group's scores sequencing depth alone produces.

Shuffling each gene among cells of like depth destroys all dependence but that on depth. Shuffling it freely destroys
that too. So the effect of depth is the difference between the scores after the two shuffles. It is measured on a small
sample of genes.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._counts.expression import Expression
from .._counts.values import to_columns
from .._run.method import Method
from .._run.seeds import generator
from .._strata import make_strata
from .._typing import Array
from .scores import score_matrix

# The sizes of the two parts of a `GeneSample`
_SCORED_GENES = 64
_MOST_COUNTED_GENES = 1000
_FEWEST_COUNTED_GENES = 20

# A cell's number of detected genes stands in for depth only if detection rises with it in this share of scored genes
_RISING_SHARE = 0.8

# An effect is large if it exceeds all three of these limits
_CLEAR_Z = 4  # on the z of the sign test
_SHARE_OF_SHUFFLED = 0.5  # on what depth adds to the mean score, as a share of the mean after a free shuffle
_SHARE_OF_OBSERVED = 0.15  # on the same, as a share of the observed mean


class GeneSample(NamedTuple):
    """The columns of a matrix on which the effect of depth is measured."""

    scored: Array  # the genes whose pairs are scored
    counted: Array  # where depth is unknown, the number of these genes that a cell detects stands in for it

    @property
    def columns(self) -> Array:
        """All the columns to read, with the scored ones first."""
        return np.concatenate([self.scored, self.counted])


class DepthEffect(NamedTuple):
    """The mean score of some pairs of genes, as they are and after two kinds of shuffle."""

    observed: float
    depth_only: float  # shuffled among cells of like depth
    shuffled: float  # shuffled freely
    z: float  # of a sign test between the two shuffles, which a few huge scores cannot sway

    @property
    def excess(self) -> float:
        """What depth adds to the mean score."""
        return self.depth_only - self.shuffled

    @property
    def is_large(self) -> bool:
        """Whether the effect is both certain and large enough to mislead."""
        return (
            self.z > _CLEAR_Z
            and self.excess > _SHARE_OF_SHUFFLED * self.shuffled
            and self.excess > _SHARE_OF_OBSERVED * self.observed
        )


def sample_genes(chosen: Array, n_columns: int, seed: int, *, is_depth_known: bool) -> GeneSample | None:
    """Return a random sample of the `chosen` columns of a matrix, and other columns to tell depth by if it is unknown.

    Returns None if depth is unknown and the matrix has too few other columns to tell it by.
    """
    rng = generator(seed, "depth check")
    in_random_order = rng.permutation(chosen)
    if is_depth_known:
        return GeneSample(scored=in_random_order[:_SCORED_GENES], counted=np.zeros(0, int))

    scored = in_random_order[: min(_SCORED_GENES, n_columns // 2)]
    # Counting the scored genes themselves would tie them to each other
    unscored = np.setdiff1d(np.arange(n_columns), scored)
    counted = rng.permutation(unscored)[:_MOST_COUNTED_GENES]
    if len(counted) < _FEWEST_COUNTED_GENES:
        return None
    return GeneSample(scored, counted)


def measure_depth_effect(
    values: sparse.csc_matrix, genes: GeneSample, depth: Array | None, method: Method, strata: Array | None
) -> DepthEffect | None:
    """Return the effect of depth on the scores of some cells of one group, or None if it cannot be measured.

    `values` is those cells x `genes.columns`. `depth` and `strata` are by cell, and `depth` is None if it is unknown.
    The scores are adjusted for the strata, so the effect is what the run's own adjustment leaves.
    """
    if values.shape[0] < 2:
        return None
    n_scored = len(genes.scored)
    scored_values = values[:, :n_scored].toarray()
    if depth is None:
        is_detected = values[:, n_scored:] > 0  # cells x `genes.counted`
        depth = np.asarray(is_detected.sum(axis=1), float).ravel()
        if not _acts_like_depth(scored_values, depth):
            return None
    return _compare_shuffles(scored_values, depth, method, strata)


def _acts_like_depth(values: Array, n_detected: Array) -> bool:
    """Return whether cells that detect more genes also detect nearly each gene of `values` (cells x genes) more often.

    Depth does that. A difference between cell types does not.
    """
    if not (values >= 0).all():  # in scaled values, 0 does not mean "not detected"
        return False
    is_detected = values > 0
    covariance = (n_detected - n_detected.mean()) @ is_detected
    detection_varies = is_detected.any(axis=0) & ~is_detected.all(axis=0)
    if not detection_varies.any():
        return False
    return bool((covariance[detection_varies] > 0).mean() >= _RISING_SHARE)


def _compare_shuffles(values: Array, depth: Array, method: Method, strata: Array | None) -> DepthEffect:
    """Return the mean scores of `values` (cells x genes) as they are, shuffled at like depth, and shuffled freely."""
    rng = generator(method.rng, "depth effect")
    n_genes = values.shape[1]
    pairs = np.triu_indices(n_genes, 1)

    def pair_scores(expression: Expression) -> Array:
        """Return the score of each pair of genes, under the run's strata."""
        return np.asarray(score_matrix(replace(expression, strata=strata), method)[pairs])

    expression = Expression(to_columns(values), np.arange(n_genes))
    in_depth_bins = replace(expression, strata=make_strata(depth))
    observed = pair_scores(expression)
    depth_only = pair_scores(in_depth_bins.shuffled(rng))
    shuffled = pair_scores(expression.shuffled(rng))

    n_higher = (depth_only > shuffled).sum()
    n_lower = (depth_only < shuffled).sum()
    z = (n_higher - n_lower) / np.sqrt(max(n_higher + n_lower, 1))
    return DepthEffect(observed.mean(), depth_only.mean(), shuffled.mean(), z)
