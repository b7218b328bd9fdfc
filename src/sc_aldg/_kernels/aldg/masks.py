"""Count and list the marked items among sixteen without a branch, by looking each byte of their mask up in a table.

Bit k of a mask marks item k. Both functions write whole vectors, so their arrays need room for sixteen more items.
"""

import numpy as np

from ..._typing import Array
from ..jit import inlined
from ..simd import load8, popcount, store

_BITS = (np.arange(256)[:, None] >> np.arange(8)) & 1  # bytes x their bits
_MARKS_BEFORE = (np.cumsum(_BITS, axis=1) - _BITS).astype(np.int32).ravel()
_MARKED_FIRST = np.argsort(-_BITS, axis=1, kind="stable").astype(np.int32).ravel()


@inlined
def count_before(mask: int, n_so_far: int, counts: Array, first_item: int) -> int:
    """Set each item's place in `counts` to `n_so_far` plus the marks before it. Return the count after the last."""
    for shift in (0, 8):
        byte = (mask >> shift) & 255
        store(counts, first_item + shift, load8(_MARKS_BEFORE, 8 * byte) + n_so_far)
        n_so_far += popcount(byte)
    return n_so_far


@inlined
def list_marked(mask: int, first_item: int, listed: Array, n_listed: int) -> int:
    """Append the marked items, numbered from `first_item`, to the `n_listed` in `listed`. Return their new number."""
    for shift in (0, 8):
        byte = (mask >> shift) & 255
        store(listed, n_listed, load8(_MARKED_FIRST, 8 * byte) + (first_item + shift))
        n_listed += popcount(byte)
    return n_listed
