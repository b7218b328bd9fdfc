"""Measure text, and fit the names of genes and groups into the room that a plot has for them."""

import textwrap
from collections.abc import Collection, Iterable
from typing import Any

from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

POINTS_PER_INCH = 72
FOREIGN_MARK = "\N{DAGGER}"  # follows the name of a gene or module that looks like another group's RNA

# All in characters
_LONGEST_NAME = 22
_TAIL_LENGTH = 6  # what a shortened name keeps of its end
_SHORTEST_LINE = 8


def font_points(size: str | float) -> float:
    """Return a font size, such as "small", in points under the present matplotlib settings."""
    return float(FontProperties(size=size).get_size_in_points())


def text_width(text: str, size: str | float = "medium") -> float:
    """Return the width of the text's longest line, in inches."""
    font = FontProperties(size=size)
    widths = []
    for line in text.split("\n"):
        width, _, _ = text_to_path.get_text_width_height_descent(line, font, ismath=False)
        widths.append(width)
    return max(widths) / POINTS_PER_INCH


def widest_text(texts: Iterable[str], size: str | float) -> float:
    """Return the width of the widest of the texts in inches, or 0 if there are none."""
    return max((text_width(text, size) for text in texts), default=0)


def shorten(name: Any, max_length: int = _LONGEST_NAME, among: Collection[Any] = ()) -> str:
    """Return the name with its middle cut out, if it has more than `max_length` characters.

    `among` holds the other names of the plot. If one of them would be cut to the same text, the place where the two
    differ is kept as well, and the result may be longer than `max_length`.
    """
    name = str(name)
    if len(name) <= max_length:
        return name
    short_name = _cut_middle(name, max_length)
    lookalikes = [other for other in map(str, among) if other != name and _cut_middle(other, max_length) == short_name]
    if not lookalikes:
        return short_name

    # Go on from the start of the word that differs, but from no more than 4 characters before the difference
    first_difference = min(_first_difference(name, other) for other in lookalikes)
    word_start = name.rfind(" ", 0, first_difference) + 1
    start = max(word_start, first_difference - 4)
    head = name[: max_length - _TAIL_LENGTH - 1]
    tail = shorten(name[start:], max_length=12, among=[other[start:] for other in lookalikes])
    return f"{head}…{tail}"


def as_label(name: Any, max_length: int = _LONGEST_NAME, among: Collection[Any] = ()) -> str:
    """Return the name shortened as by `shorten`, and escaped so that matplotlib prints it as it is written."""
    return _escape_math(shorten(name, max_length, among))


def wrap_label(text: str, width: float, among: Collection[Any] = ()) -> str:
    """Return the text escaped, and broken into lines of about `width` inches.

    A line that would fill more than two is shortened first, so that it still differs from the names in `among`.
    """
    lines = []
    for line in text.split("\n"):
        line_width = text_width(line)
        n_fitting = len(line)
        if line_width > width:
            n_fitting = int(0.9 * len(line) * width / line_width)  # a tenth is spare, as letters differ in width
        n_fitting = max(n_fitting, _SHORTEST_LINE)
        lines += textwrap.wrap(shorten(line, 2 * n_fitting, among), n_fitting)
    return _escape_math("\n".join(lines))


def pair_label(gene_a: str, gene_b: str, max_length: int, among: Collection[Any]) -> str:
    """Return the label of an edge: its two genes, each shortened as by `shorten`, with a dash between them."""
    return f"{as_label(gene_a, max_length, among)} \N{EN DASH} {as_label(gene_b, max_length, among)}"


def _cut_middle(name: str, max_length: int) -> str:
    """Return the name's start and end around an ellipsis, if it has more than `max_length` characters."""
    if len(name) <= max_length:
        return name
    return f"{name[: max_length - _TAIL_LENGTH - 1]}…{name[-_TAIL_LENGTH:]}"


def _first_difference(name: str, other: str) -> int:
    """Return the index of the first character at which two different names differ, or at which one of them ends."""
    index = 0
    while name[index : index + 1] == other[index : index + 1]:
        index += 1
    return index


def _escape_math(text: str) -> str:
    """Return the text with its dollar signs escaped, since matplotlib reads what lies between two as a formula."""
    return text.replace("$", r"\$")
