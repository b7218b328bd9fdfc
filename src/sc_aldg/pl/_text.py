import textwrap
from collections.abc import Collection
from typing import Any

from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

FOREIGN = "\N{DAGGER}"  # marks a module that looks like another group's RNA

LONGEST_NAME = 22


def points(size: str | float) -> float:
    return float(FontProperties(size=size).get_size_in_points())


def inches(text: str, size: str | float = "medium") -> float:
    font = FontProperties(size=size)
    return max(text_to_path.get_text_width_height_descent(line, font, False)[0] for line in text.split("\n")) / 72


def shortened(text: Any, longest: int = LONGEST_NAME, among: Collection[Any] = ()) -> str:
    """Cut in the middle, but keep what tells the name from the others that it stands `among`."""

    def cut(name: str) -> str:
        return name if len(name) <= longest else f"{name[: longest - 7]}…{name[-6:]}"

    name = str(text)
    twins = {other for other in map(str, among) if cut(other) == cut(name)} - {name} if len(name) > longest else ()
    if not twins:
        return cut(name)
    shared = next(at for at in range(len(name) + 1) if any(twin[at : at + 1] != name[at : at + 1] for twin in twins))
    start, head = max(name.rfind(" ", 0, shared) + 1, shared - 4), name[: longest - 7]
    return f"{head}…{shortened(name[start:], 12, [twin[start:] for twin in twins])}"


def literal(text: Any, longest: int = LONGEST_NAME, among: Collection[Any] = ()) -> str:
    """A name as it is written, with no mathematics, shortened if it is long."""
    return shortened(text, longest, among).replace("$", r"\$")


def wrapped(text: str, width: float, among: Collection[Any] = ()) -> str:
    """Literal text in lines of about `width` inches. A line may be a name that stands `among` others."""
    lines = []
    for line in text.split("\n"):
        fitting = max(len(line) if inches(line) <= width else int(0.9 * len(line) * width / inches(line)), 8)
        lines += textwrap.wrap(shortened(line, 2 * fitting, among), fitting)
    return "\n".join(lines).replace("$", r"\$")
