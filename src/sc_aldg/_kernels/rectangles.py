"""Count how many points lie in each of many rectangles.

The points are cells, placed by their ranks in two genes: the k-th point lies at x = rank[k] and y = k, and `rank` is a
permutation. To use this, fill `plane.rank`, call `build_tree`, fill `plane.box`, and call `count_rectangles`.

How it works: the tree is a wavelet tree with 16 children a node. A node holds the points of a range of x, in order of
y. The next four bits of a point's x, its "digit", say which child it goes to. For every prefix of its points, a node
stores how many have a digit under 0, 1, ..., 15. One look-up at either end of a range of y thus counts the points of
all children to the left of some x, and also gives that range's ends in the child that holds x. A leaf covers 64 values
of x, and stores every prefix of its points as the bits of one word. The nodes at one depth are a "tier".

With m points, a rectangle takes O(log m) time with no branch that depends on the data. The tree takes O(m log m)
memory.
"""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from .jit import allocator, helper, inlined, signed, unsigned
from .simd import load, popcount, splat, store

# The columns that describe a rectangle. "From" is inside it and "to" is just outside, as in a slice.
X_FROM = 0
X_TO = 1
Y_FROM = 2
Y_TO = 3

_DIGIT_BITS = 4
_N_DIGITS = 1 << _DIGIT_BITS  # a node's counts fill one vector
_LAST_DIGIT = _N_DIGITS - 1
_LEAF_BITS = 6
_LEAF_SIZE = 1 << _LEAF_BITS  # a leaf's points fill one 64-bit word
_LEAF_PREFIXES = _LEAF_SIZE + 1  # the empty prefix included

# Row d is what a point with digit d adds to a node's counts: 1 for every greater digit
_COUNTS_OF_DIGIT = np.triu(np.ones((_N_DIGITS, _N_DIGITS), np.int32), 1)


class Plane(NamedTuple):
    """The points, the rectangles, their counts, and room for the tree."""

    rank: Array  # int32, points: the x of the point whose y is k; counting leaves it intact
    box: Array  # int32, rectangles x 4: X_FROM, X_TO, Y_FROM, Y_TO
    inside: Array  # int32, rectangles: the number of points in each
    sorted_ranks: Array  # int32, 2 x points: the tiers take turns to sort their points into one of these rows
    next_free: Array  # int64, digits: where each child's next point goes during that sort
    nodes: Array  # int32, tiers x prefixes x digits, flat: the prefix's points that have a smaller digit
    leaves: Array  # int64, prefixes: a bit for each of the prefix's points


@helper
def _n_tiers(n_points: int) -> int:
    """Return the number of tiers of nodes above the leaves, so that the root covers x = 0..n_points."""
    n_tiers = 0
    while _LEAF_SIZE << (_DIGIT_BITS * n_tiers) <= n_points:
        n_tiers += 1
    return n_tiers


@allocator
def new_plane(most_points: int, most_rectangles: int) -> Plane:
    """Return an unfilled plane with room for this many points and rectangles."""
    # A tier has one prefix for each point and an empty one for each node. No tier has more nodes than the leaves.
    n_prefixes = most_points + most_points // _LEAF_SIZE + 2
    return Plane(
        rank=np.empty(most_points + 1, np.int32),
        box=np.empty((most_rectangles + 1, 4), np.int32),
        inside=np.empty(most_rectangles + 1, np.int32),
        sorted_ranks=np.empty((2, most_points + 1), np.int32),
        next_free=np.empty(_N_DIGITS, np.int64),
        nodes=np.empty(_n_tiers(most_points) * n_prefixes * _N_DIGITS, np.int32),
        leaves=np.empty(n_prefixes, np.int64),
    )


@helper
def build_tree(plane: Plane, n_points: int) -> None:
    """Build the tree over the first `n_points` items of `plane.rank`."""
    n_tiers = _n_tiers(n_points)
    n_prefixes = n_points + n_points // _LEAF_SIZE + 2  # of a tier; see `new_plane`
    next_free = plane.next_free
    nodes = plane.nodes
    leaves = plane.leaves

    ranks = plane.rank  # sorted by node, and inside a node by y
    for tier in range(n_tiers):
        node_bits = _LEAF_BITS + _DIGIT_BITS * (n_tiers - tier)  # a node covers 2^node_bits values of x
        child_bits = node_bits - _DIGIT_BITS
        child_ranks = plane.sorted_ranks[tier % 2]
        for node in range((n_points >> node_bits) + 1):
            # Every x occurs once, so a node's points begin at its smallest x
            begin = node << node_bits
            end = min(n_points, begin + (1 << node_bits))
            for digit in range(_N_DIGITS):
                next_free[digit] = begin + (digit << child_bits)

            offset = (tier * n_prefixes + node) * _N_DIGITS
            counts = splat(0)
            store(nodes, offset + begin * _N_DIGITS, counts)
            for point in range(begin, end):
                rank = ranks[unsigned(point)]
                digit = (rank >> child_bits) & _LAST_DIGIT
                counts = counts + load(_COUNTS_OF_DIGIT, digit * _N_DIGITS)
                store(nodes, offset + (point + 1) * _N_DIGITS, counts)
                child_ranks[unsigned(next_free[digit])] = rank
                next_free[digit] += 1
        ranks = child_ranks

    for leaf in range((n_points >> _LEAF_BITS) + 1):
        begin = leaf * _LEAF_SIZE
        end = min(n_points, begin + _LEAF_SIZE)
        bits = 0
        leaves[leaf * _LEAF_PREFIXES] = bits
        for point in range(begin, end):
            bits |= 1 << (ranks[unsigned(point)] & (_LEAF_SIZE - 1))
            leaves[unsigned(point + leaf + 1)] = bits


@inlined
def _count_left_of(nodes: Array, leaves: Array, n_tiers: int, n_prefixes: int, x: int, begin: int, end: int) -> int:
    """Return how many of the points with begin <= y < end lie to the left of `x`.

    On the way down the tree, `begin` and `end` become places among the points of the node that holds `x`.
    """
    count = 0
    for tier in range(n_tiers):
        node_bits = _LEAF_BITS + _DIGIT_BITS * (n_tiers - tier)
        node = x >> node_bits
        digit = (x >> (node_bits - _DIGIT_BITS)) & _LAST_DIGIT
        empty_prefix = tier * n_prefixes + (node << node_bits) + node
        begin_counts = (empty_prefix + begin) * _N_DIGITS
        end_counts = (empty_prefix + end) * _N_DIGITS

        smaller_before_begin = nodes[unsigned(begin_counts + digit)]
        smaller_before_end = nodes[unsigned(end_counts + digit)]
        count += smaller_before_end - smaller_before_begin

        # Points with this digit = those under the next digit - those under this one. After the last digit the next
        # wraps to 0, whose count is 0, and the mask puts the whole prefix in its place without a branch.
        next_digit = (digit + 1) & _LAST_DIGIT
        last_digit_mask = -((digit + 1) >> _DIGIT_BITS)
        begin = nodes[unsigned(begin_counts + next_digit)] + (begin & last_digit_mask) - smaller_before_begin
        end = nodes[unsigned(end_counts + next_digit)] + (end & last_digit_mask) - smaller_before_end

    empty_prefix = (x >> _LEAF_BITS) * _LEAF_PREFIXES
    bits_in_range = leaves[unsigned(empty_prefix + end)] ^ leaves[unsigned(empty_prefix + begin)]
    bits_left_of_x = (1 << (x & (_LEAF_SIZE - 1))) - 1
    return count + popcount(bits_in_range & bits_left_of_x)


@helper
def count_rectangles(plane: Plane, n_points: int, n_rectangles: int) -> None:
    """Fill `plane.inside` for the first `n_rectangles` boxes. The tree must have been built over `n_points` points."""
    n_tiers = _n_tiers(n_points)
    n_prefixes = n_points + n_points // _LEAF_SIZE + 2  # of a tier; see `new_plane`
    box = plane.box
    inside = plane.inside
    nodes = plane.nodes
    leaves = plane.leaves
    for rectangle in range(n_rectangles):
        x_from = signed(box[rectangle, X_FROM])
        x_to = signed(box[rectangle, X_TO])
        y_from = signed(box[rectangle, Y_FROM])
        y_to = signed(box[rectangle, Y_TO])
        up_to_right_edge = _count_left_of(nodes, leaves, n_tiers, n_prefixes, x_to, y_from, y_to)
        up_to_left_edge = _count_left_of(nodes, leaves, n_tiers, n_prefixes, x_from, y_from, y_to)
        inside[rectangle] = up_to_right_edge - up_to_left_edge
