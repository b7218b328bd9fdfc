"""How much of a group's scores a covariate alone produces."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._counts.expression import Expression
from .._counts.values import to_columns
from .._run.method import Method
from .._run.seeds import generator
from .._strata import make_strata
from .._typing import Array
from .scores import score_matrix


class DepthEffect(NamedTuple):
    """Mean scores: of the data, shuffled among cells of like depth, and shuffled freely."""

    observed: float
    depth_only: float
    shuffled: float
    z: float  # sign test of the last two, which a few huge scores cannot sway

    @property
    def is_large(self) -> bool:
        excess = self.depth_only - self.shuffled
        return self.z > 4 and excess > 0.5 * self.shuffled and excess > 0.15 * self.observed


def measure_depth_effect(values: Array, depth: Array, method: Method, strata: Array | None) -> DepthEffect:
    """All three are scored with `strata`."""
    rng = generator(method.rng, "depth effect")
    pairs = np.triu_indices(values.shape[1], 1)
    expr = Expression(to_columns(values), np.arange(values.shape[1]))
    like_depth = replace(replace(expr, strata=make_strata(depth)).shuffled(rng), strata=strata)
    observed, depth_only, shuffled = (
        score_matrix(each, method)[pairs]
        for each in (replace(expr, strata=strata), like_depth, replace(expr.shuffled(rng), strata=strata))
    )
    higher, lower = (depth_only > shuffled).sum(), (depth_only < shuffled).sum()
    z = (higher - lower) / np.sqrt(max(higher + lower, 1))
    return DepthEffect(observed.mean(), depth_only.mean(), shuffled.mean(), z)
