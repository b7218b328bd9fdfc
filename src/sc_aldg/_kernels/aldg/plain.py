"""The kernel for little work, which compiles in a tenth of the time of the bitset kernel, and runs a few times slower.

How it works: every cell's window on every gene is written out as a bitset over the cells. A joint count is the number
of bits that two windows share. The caller makes all the arrays, since that too takes long to compile.
"""

import numpy as np

from ..._typing import Array
from ..entries import Entries
from ..jit import kernel_in_place
from ..shuffle import permute
from ..simd import popcount
from .request import MAXIMUM, MAXIMUM_SLACK_SHARE, TIE_TOLERANCE, Request

WORD_CELLS = 64


def plain_pass(genes: Entries, request: Request, out: Array) -> None:
    """Fill `out`, shuffles x pairs, with aLDG's COUNT or MAXIMUM."""
    n_genes = len(genes.zero)
    n_cells = int(request.bounds[-1])
    stratum_sizes = np.diff(request.bounds)
    stratum_of_cell = np.repeat(np.arange(len(stratum_sizes)), stratum_sizes)
    strata = _as_bits(stratum_of_cell == np.arange(len(stratum_sizes))[:, None])  # strata x words
    wants_maximum = request.reduction == MAXIMUM
    slack = TIE_TOLERANCE * n_cells * (MAXIMUM_SLACK_SHARE if wants_maximum else 1.0)

    n_words = strata.shape[1]
    windows = np.empty((n_genes, n_words, n_cells), np.int64)
    margins = np.empty((n_genes, len(strata), n_cells))
    target = np.empty(n_cells + 1, np.int32)
    place = np.empty(n_cells + 1, np.int32)
    below = np.empty((n_cells + 2, n_words), np.int64)
    for turn, shuffle in enumerate(request.shuffles):
        for gene in range(n_genes):
            entries = slice(genes.start[gene], genes.start[gene + 1])
            permute(request.shuffle_bounds, genes.seed[gene], shuffle, target)
            place[:] = genes.zero[gene]
            place[target[genes.cell[entries]]] = np.arange(entries.stop - entries.start)
            _fill_windows(place, genes.low[entries], genes.high[entries], strata, below, windows[gene], margins[gene])
        margins /= np.sqrt(stratum_sizes)[:, None]  # so that E is the sum of the two genes' products

        out[turn] = 0 if wants_maximum else request.thresholds
        excess = np.empty(n_cells)
        expected = np.empty(n_cells)
        _reduce(windows, margins, request.first, request.second, wants_maximum, slack, excess, expected, out[turn])


def _as_bits(is_member: Array) -> Array:
    """Return sets x words, from a mask of sets x cells."""
    padded = np.pad(is_member, ((0, 0), (0, -is_member.shape[1] % WORD_CELLS)))
    return np.packbits(padded, axis=1, bitorder="little").view("<i8")


@kernel_in_place
def _fill_windows(
    place: Array, low: Array, high: Array, strata: Array, below: Array, windows: Array, margins: Array
) -> None:
    """Fill one gene's `windows` (words x cells), and their `margins`: their numbers of cells, as strata x cells.

    `place` gives each cell's entry in the gene's run. `below` is working space, for the cells before each entry.
    """
    n_words, n_cells = windows.shape
    for entry in range(len(low) + 1):
        for word in range(n_words):
            below[entry, word] = 0
    for cell in range(n_cells):
        below[place[cell] + 1, cell // WORD_CELLS] |= 1 << (cell % WORD_CELLS)
    for entry in range(len(low)):
        for word in range(n_words):
            below[entry + 1, word] |= below[entry, word]

    for cell in range(n_cells):
        for word in range(n_words):
            windows[word, cell] = below[high[place[cell]], word] & ~below[low[place[cell]], word]
        for stratum in range(len(strata)):
            n_in_window = 0
            for word in range(n_words):
                n_in_window += popcount(windows[word, cell] & strata[stratum, word])
            margins[stratum, cell] = n_in_window


@kernel_in_place
def _reduce(
    windows: Array,
    margins: Array,
    first: Array,
    second: Array,
    wants_maximum: bool,
    slack: float,
    excess: Array,
    expected: Array,
    bars: Array,
) -> None:
    """Replace each pair's bar by its cells' largest gap, or by their number above it. Two arrays are working space."""
    _, n_words, n_cells = windows.shape
    for pair in range(len(first)):
        x = np.uintp(first[pair])
        y = np.uintp(second[pair])
        for cell in range(n_cells):
            expected[cell] = 0
        for stratum in range(margins.shape[1]):
            for cell in range(n_cells):
                expected[cell] += margins[x, stratum, cell] * margins[y, stratum, cell]
        for cell in range(n_cells):
            excess[cell] = -expected[cell]
        for word in range(n_words):
            for cell in range(n_cells):
                excess[cell] += np.int32(popcount(windows[x, word, cell] & windows[y, word, cell]))

        # A cell is above the bar if c - E - slack > bar * sqrt(E). Both sides are squared, which saves the root.
        bar = bars[pair]
        n_above = 0
        for cell in range(n_cells):
            beyond = excess[cell] - slack
            if beyond * abs(beyond) > bar * bar * expected[cell]:
                n_above += 1
                if wants_maximum:
                    bar = excess[cell] / np.sqrt(expected[cell])
        bars[pair] = bar if wants_maximum else n_above
