"""Maximise v'Av over unit vectors of bounded L1 norm, by projected ascent from a given start."""

import numpy as np

from ..._typing import Array
from ..jit import helper, kernel

_TOLERANCE = 1e-11


@helper
def _project(z: Array, bound: float, v: Array) -> None:
    """Set `v` to the feasible vector closest in angle to `z`: a soft threshold, then rescaling."""
    p, l1, l2 = len(z), 0.0, 0.0
    for i in range(p):
        v[i] = abs(z[i]) * (1 - 1e-7 * i / p)  # no threshold can part exact ties
        l1 += v[i]
        l2 += v[i] * v[i]
    cut, kept = 0.0, p + 1
    while l1 > bound * np.sqrt(l2):
        count, mean, squares = 0, 0.0, 0.0
        for item in v:
            count += item > cut
            mean += item * (item > cut)
        if count >= kept or count <= bound * bound:
            break
        mean, kept = mean / count, count
        for item in v:
            squares += (item - mean) * (item - mean) * (item > cut)
        # The cut that meets the bound exactly, were these entries all to stay above it
        cut = mean - bound * np.sqrt(squares / (count * (count - bound * bound)))
    l2 = 0.0
    for i in range(p):
        v[i] = max(v[i] - cut, 0.0) * np.sign(z[i])
        l2 += v[i] * v[i]
    for i in range(p):
        v[i] /= np.sqrt(l2)


@helper
def _apply(matrix: Array, v: Array, image: Array) -> float:
    """Set `image` to Av and return v'Av."""
    for j in range(len(v)):
        image[j] = 0
    for i in range(len(v)):
        if v[i]:
            weight = v[i]
            for j in range(len(v)):
                image[j] += weight * matrix[i, j]
    value = 0.0
    for i in range(len(v)):
        value += v[i] * image[i]
    return value


@kernel
def ascend(matrix: Array, bound: float, v: Array, most_steps: int) -> float:
    """Improve `v` in place and return v'Av, for a symmetric matrix whose largest entry is about 1."""
    p = len(v)
    image, z, trial, trial_image = np.empty(p), v.copy(), np.empty(p), np.empty(p)
    _project(z, bound, v)
    value, shift = _apply(matrix, v, image), 0.5
    for _ in range(most_steps):
        for i in range(p):
            z[i] = image[i] + shift * v[i]
        _project(z, bound, trial)
        gain = _apply(matrix, trial, trial_image) - value
        if gain > 0:
            for i in range(p):
                v[i], image[i] = trial[i], trial_image[i]
            value += gain
        else:
            shift *= 3  # a shorter step; ascent is certain once A + shift I is positive definite
        if abs(gain) < _TOLERANCE or shift > 10 * p:
            break
    return value
