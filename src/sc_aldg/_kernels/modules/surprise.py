"""The e-value of a count under a negative binomial. `_counts/surprise.py` has the method."""

import math

import numpy as np

from ..._typing import Array
from ..jit import helper, kernel

POWER = 0.2  # an e-value is the mean of POWER x U^(POWER - 1) over the count's share U of the upper tail
STEPS_PER_NAT = 32  # logarithms are kept as whole steps, whose sums do not depend on the order of cells and genes
_LEAST_TAIL = 1e-10  # a smaller one is lost to rounding, and far beyond any cap on the e-values


@helper
def _e_value(count: float, mean: float, dispersion: float) -> float:
    """Return the e-value of a count. A fractional one, as ambient correction leaves, is rounded."""
    shape = 1 / dispersion
    ratio = mean / (shape + mean)
    probability = math.exp(-shape * math.log1p(mean * dispersion))  # of 0
    at_least = 1.0
    for below in range(int(count + 0.5)):
        at_least -= probability
        probability *= ratio * (shape + below) / (below + 1)
        if at_least < _LEAST_TAIL:
            return POWER * _LEAST_TAIL ** (POWER - 1)
    above = max(at_least - probability, 0.0)
    if at_least - above < 1e-6 * at_least:  # the difference below would be mostly rounding
        return POWER * at_least ** (POWER - 1)
    return (at_least**POWER - above**POWER) / (at_least - above)


@kernel
def e_values(counts: Array, size: Array, stratum: Array, rates: Array, dispersions: Array) -> Array:
    """Return the e-value of each of dense cells x genes. `rates` is strata x genes."""
    values = np.empty(counts.shape)
    for cell in range(counts.shape[0]):
        for gene in range(counts.shape[1]):
            mean = size[cell] * rates[stratum[cell], gene]
            values[cell, gene] = _e_value(counts[cell, gene], mean, dispersions[gene])
    return values


@kernel
def surprises(
    starts: Array, genes: Array, counts: Array, size: Array, stratum: Array, rates: Array, dispersions: Array
) -> Array:
    """Return the log e-value, in steps, of each entry of a CSR matrix of counts; 0 where it is not above 0."""
    steps = np.zeros(len(counts), np.int16)
    for cell in range(len(size)):
        for entry in range(starts[cell], starts[cell + 1]):
            gene = genes[entry]
            mean = size[cell] * rates[stratum[cell], gene]
            if 0 < mean < counts[entry]:  # a count up to its mean has an e-value under 1
                steps[entry] = max(round(math.log(_e_value(counts[entry], mean, dispersions[gene])) * STEPS_PER_NAT), 0)
    return steps


@kernel
def count_at_least(starts: Array, steps: Array) -> Array:
    """Return the rank from the top of each entry of a CSC matrix in its gene. Ties take the larger rank."""
    ranks = np.empty(len(steps), np.int32)
    n_at_least = np.zeros(steps.max() + 2, np.int32)
    for gene in range(len(starts) - 1):
        n_at_least[:] = 0
        for entry in range(starts[gene], starts[gene + 1]):
            n_at_least[steps[entry]] += 1
        for step in range(len(n_at_least) - 2, -1, -1):
            n_at_least[step] += n_at_least[step + 1]
        for entry in range(starts[gene], starts[gene + 1]):
            ranks[entry] = n_at_least[steps[entry]]
    return ranks
