"""How many points of a permutation lie in each of many rectangles.

A 16-ary wavelet tree with 64-bit leaves: O(log m) a rectangle, with no branch that depends
on the data, and O(m log m) memory.
"""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from .jit import allocator, helper, inlined, signed, unsigned
from .simd import load, popcount, splat, store

_STEPS = np.triu(np.ones((16, 16), np.int32), 1)


class Plane(NamedTuple):
    """Points (k, rank[k]), rectangles, and room for the tree."""

    rank: Array  # a permutation of 0..m - 1; counting leaves it intact
    box: Array  # per rectangle: rank from, rank to, k from, k to; all half-open
    inside: Array  # per rectangle: its points
    order: Array
    fill: Array
    nodes: Array  # per level, node and prefix of its points: how many have a smaller digit
    leaves: Array  # per leaf and prefix of its points: their bits


@helper
def _height(m: int) -> int:
    levels = 0
    while 64 << 4 * levels <= m:
        levels += 1
    return levels


@allocator
def new_plane(points: int, rectangles: int) -> Plane:
    rows = points + points // 64 + 2
    return Plane(
        np.empty(points + 1, np.int32),
        np.empty((rectangles + 1, 4), np.int32),
        np.empty(rectangles + 1, np.int32),
        np.empty((2, points + 1), np.int32),
        np.empty(16, np.int64),
        np.empty(_height(points) * rows * 16, np.int32),
        np.empty(rows, np.int64),
    )


@helper
def plant(plane: Plane, m: int) -> None:
    """Build the tree over the first `m` points."""
    levels, rows = _height(m), m + m // 64 + 2
    source, fill, nodes, leaves = plane.rank, plane.fill, plane.nodes, plane.leaves
    for level in range(levels):
        shift = 2 + 4 * (levels - level)
        sink = plane.order[level % 2]
        for node in range((m >> (shift + 4)) + 1):
            begin = node << (shift + 4)
            for digit in range(16):
                fill[digit] = begin + (digit << shift)
            seen = splat(0)
            at = (level * rows + node) * 16
            store(nodes, at + begin * 16, seen)
            for k in range(begin, min(m, begin + (16 << shift))):
                rank = source[unsigned(k)]
                digit = (rank >> shift) & 15
                seen = seen + load(_STEPS, digit * 16)
                store(nodes, at + (k + 1) * 16, seen)
                sink[unsigned(fill[digit])] = rank
                fill[digit] += 1
        source = sink
    for leaf in range((m >> 6) + 1):
        bits = leaves[leaf * 65] = 0
        for k in range(leaf * 64, min(m, leaf * 64 + 64)):
            bits |= 1 << (source[unsigned(k)] & 63)
            leaves[unsigned(k + leaf + 1)] = bits


@inlined
def _below(nodes: Array, leaves: Array, levels: int, rows: int, rank: int, begin: int, end: int) -> int:
    """Points `begin`..`end` - 1 with a rank under `rank`."""
    count = 0
    for level in range(levels):
        shift = 2 + 4 * (levels - level)
        node, digit = rank >> (shift + 4), (rank >> shift) & 15
        at = level * rows + (node << (shift + 4)) + node
        head, tail, following = (at + begin) * 16, (at + end) * 16, (digit + 1) & 15
        skipped_head, skipped_tail = nodes[unsigned(head + digit)], nodes[unsigned(tail + digit)]
        count += skipped_tail - skipped_head
        last = -((digit + 1) >> 4)  # past digit 15 lies the whole prefix
        begin = nodes[unsigned(head + following)] + (begin & last) - skipped_head
        end = nodes[unsigned(tail + following)] + (end & last) - skipped_tail
    at = (rank >> 6) * 65
    inside = leaves[unsigned(at + end)] ^ leaves[unsigned(at + begin)]
    return count + popcount(inside & ((1 << (rank & 63)) - 1))


@helper
def count_rectangles(plane: Plane, m: int, n_rectangles: int) -> None:
    """Fill `plane.inside` from a tree planted over `m` points."""
    levels, rows = _height(m), m + m // 64 + 2
    box, count, nodes, leaves = plane.box, plane.inside, plane.nodes, plane.leaves
    for i in range(n_rectangles):
        begin, end = signed(box[i, 2]), signed(box[i, 3])
        upper = _below(nodes, leaves, levels, rows, signed(box[i, 1]), begin, end)
        count[i] = upper - _below(nodes, leaves, levels, rows, signed(box[i, 0]), begin, end)
