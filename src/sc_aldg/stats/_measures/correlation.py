"""Pearson's and Spearman's correlation. With strata, each gene is centred inside each."""

from itertools import pairwise

import numpy as np

from ..._typing import Array
from .shared import inner_products, rank_rows


def pearson(values: Array, first: Array, second: Array, bounds: Array) -> Array:
    centred = np.empty_like(values)
    for begin, end in pairwise(bounds):
        shifted = values[:, begin:end] - values[:, begin : begin + 1]  # exactly 0 where constant
        centred[:, begin:end] = shifted - shifted.mean(axis=1, keepdims=True)
    length = np.sqrt((centred * centred).sum(axis=1, keepdims=True))
    centred /= np.where(length > 0, length, 1)
    return np.clip(inner_products(centred, first, second), -1, 1)


def spearman(values: Array, first: Array, second: Array, bounds: Array) -> Array:
    ranks = rank_rows(values)
    return pearson((ranks.low + ranks.high) / 2, first, second, bounds)
