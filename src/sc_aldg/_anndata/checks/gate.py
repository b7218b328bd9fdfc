"""The gate that every tool's values pass: can they be trusted, are there counts, and what must the user be told?

`tl.coexpression` goes on without a network where the other tools refuse, so it calls the two halves by itself.
"""

from typing import NamedTuple

from ..._messages import warn
from ..read.counts import CountsReader
from ..read.matrices import probe_given
from ..read.source import open_counts
from ..select.selection import Selection

_RAW_COUNTS = (
    "The values look like raw counts, whose scores all follow sequencing depth. Normalise "
    "first (`sc.pp.normalize_total`, `sc.pp.log1p`), or point `layer=` at normalised values."
)


class Admitted(NamedTuple):
    """Values that have passed the gate."""

    reader: CountsReader
    note: str | None  # what the user was told about them


def admit(
    selection: Selection,
    depth: str | None,
    trust_values: bool = False,
    *,
    scores_values: bool = False,
    needs_counts: str | None = None,
    otherwise: str = "",
) -> Admitted:
    """Return a reader of the counts behind the selection's values, or of sound values. Refuse or warn of any others.

    `scores_values` says that the tool also computes scores from the values as they are given. A tool that cannot do
    without counts passes the reason as `needs_counts`, in words that begin the error, and any other remedy as
    `otherwise`.
    """
    if needs_counts is not None and depth is None:
        raise ValueError(f'{needs_counts}, and `depth=None` takes the values as they are. Leave it at "auto".')
    reader, note = open_counts(selection, depth, trust_values)
    if needs_counts is not None and (reader is None or not reader.source.has_counts):
        raise ValueError(
            f'{needs_counts}, and no counts were found. Keep them in `layers["counts"]`. {otherwise}'.strip()
        )
    if reader is None:
        raise ValueError(note)
    if scores_values:
        note = problem_for_scores(selection, note)
    if note:
        warn(note)
    return Admitted(reader, note)


def problem_for_scores(selection: Selection, note: str | None) -> str | None:
    """Return the main problem with scoring the values as they are: raw counts, or else the `note` of `open_counts`."""
    is_counts = probe_given(selection, {}).probe.is_counts
    return _RAW_COUNTS if is_counts else note
