"""Find the value that stands for one count in each cell."""

import numpy as np

from .._typing import Array
from .jit import kernel

_MOST_IN_SMALLEST = 20  # counts that a cell's smallest value may stand for
_LARGEST_JUDGED = 30  # above this many counts, rounded values cannot be told from whole ones
_TOLERANCE = 0.003  # relative; values are often stored to three decimals
_FEWEST_JUDGED = 3


@kernel
def cell_units(start: Array, values: Array) -> Array:
    """Two lines over the rows of a positive CSR matrix: the unit, and the counts in the row's smallest value.

    Where the values are no whole multiples of anything, those are the smallest value and 0.
    """
    out = np.zeros((2, len(start) - 1))
    for row in range(len(start) - 1):
        own = values[start[row] : start[row + 1]]
        if not len(own):
            continue
        out[0, row] = smallest = own.min()
        for counts in range(1, _MOST_IN_SMALLEST + 1):
            judged = 0
            for value in own:
                multiple = value * counts / smallest
                if multiple <= _LARGEST_JUDGED:
                    if abs(multiple - np.rint(multiple)) > _TOLERANCE * multiple:
                        judged = 0
                        break
                    judged += 1
            if judged >= _FEWEST_JUDGED:
                out[0, row], out[1, row] = smallest / counts, counts
                break
    return out
