"""What a check finds: a row for each group that it concerns. `get.checks` lists them."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from ..._messages import listing, warn


class Finding(NamedTuple):
    """One thing that may mislead, in one group."""

    group: str | None  # None if it concerns no group, as cells without a label do
    check: str  # the name of the check; docs/reference/checks.md lists them
    message: str  # about this group alone. It does not name the group, which may be renamed.
    warning: str = ""  # the same text in all the rows that one warning covers; empty for a row that is only listed
    label: str = ""  # the column of `obs` that confounds, if that is the finding


def in_groups(check: str, groups: Iterable[str], text: str, warns: bool = True) -> list[Finding]:
    """Return a finding for each of `groups`, with one warning for them all.

    "{groups}" in the `text` stands for their names. If `groups` is a dict, each name is followed by its value, such as
    its number of cells.
    """
    details = {name: f" ({groups[name]})" if isinstance(groups, Mapping) else "" for name in groups}
    names = listing(name + detail for name, detail in details.items())
    warning = text.replace("{groups}", names) if warns else ""
    return [
        Finding(name, check, text.replace("{groups}", f"this group{detail}"), warning)
        for name, detail in details.items()
    ]


def warn_of(findings: Iterable[Finding]) -> None:
    """Give each distinct warning of these findings once."""
    for warning in dict.fromkeys(finding.warning for finding in findings):
        if warning:
            warn(warning)
