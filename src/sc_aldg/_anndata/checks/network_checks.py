"""Check each group's network for signs of false edges, and warn once for the whole run.

The checks are listed in docs/reference/network.md, under "What the network checks".
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from ..._messages import warn
from ..._network.confounding import FEWEST_EXPLAINED_EDGES, find_confounder
from ..._network.discovery import Edges
from ..._network.group import NetworkGroup
from ..._network.typical_pair import SHARED_NOISE_WARNING, shared_factor_warning
from ..._typing import Array
from ..select.cells import Group
from ..select.selection import Selection
from .sample_labels import advice_to_adjust, read_sample_labels


class GroupFindings(NamedTuple):
    """What the checks found in one group. The fields are as in `NetworkChecks`."""

    size_origin: str
    pooled: Array
    confounder_warning: str | None
    typical_pair_warning: str | None


@dataclass
class NetworkChecks:
    """Collects what the checks find in a run. `examine` and `add` each group, and then `finish`."""

    selection: Selection
    depth: str | None  # the call's argument
    checks_typical_pair: bool
    size_origins: list[str] = field(default_factory=list)  # by group: where its cells' sizes came from
    score_remarks: list[str] = field(default_factory=list)  # on faults of the scores that the network does not have
    pooled: dict[str, Array] = field(default_factory=dict)  # by group, for the check of other cells' RNA
    confounder_warning: str | None = None  # each warning is about the first group that called for it
    typical_pair_warning: str | None = None
    foreign_warning: str | None = None  # about all groups

    def examine(self, group: Group, network: NetworkGroup, edges: Edges | None = None) -> GroupFindings:
        """Return what the checks find in one group. Without `edges`, no confounding label is looked for."""
        return GroupFindings(
            size_origin=network.origin,
            pooled=network.measured.pooled,
            confounder_warning=None if edges is None else self._check_labels(group, network, edges),
            typical_pair_warning=self._check_typical_pair(group, network) if self.checks_typical_pair else None,
        )

    def add(self, group: Group, findings: GroupFindings) -> None:
        """Remember one group's findings."""
        self.size_origins.append(findings.size_origin)
        self.pooled[group.name] = findings.pooled
        self.confounder_warning = self.confounder_warning or findings.confounder_warning
        self.typical_pair_warning = self.typical_pair_warning or findings.typical_pair_warning

    def finish(self, source_name: str, note: str | None) -> dict[str, str]:
        """Give the warnings, if there are any, and return what the run stores under `uns[key]["network"]`.

        `source_name` is the matrix that the network was built from, and `note` what the user was told about it.
        """
        warnings = [text for text in (self.confounder_warning, self.foreign_warning) if text]
        # Either of those is probably also the factor that the genes share
        if not warnings and self.typical_pair_warning:
            warnings = [self.typical_pair_warning]
        for warning in warnings:
            warn(warning)

        distinct_origins = dict.fromkeys(self.size_origins)
        record = {"values": source_name, "depth": "; ".join(distinct_origins)}
        notes = [text for text in (note, *warnings) if text]
        if notes:
            record["note"] = " ".join(notes)
        if self.score_remarks:
            record["scores_note"] = " ".join(self.score_remarks)
        return record

    def _check_labels(self, group: Group, network: NetworkGroup, edges: Edges) -> str | None:
        """Return a warning if a column of `obs` that was not adjusted for explains many edges, and otherwise None."""
        if len(edges.first) < FEWEST_EXPLAINED_EDGES:
            return None
        labels = read_sample_labels(self.selection, group.cells)
        confounder = find_confounder(network, edges, labels, adjusted_for=self.selection.covariates)
        if confounder is None:
            return None
        return (
            f"About {confounder.explained_share:.0%} of the edges{self._where(group)} are differences between the "
            f"levels of `obs[{confounder.name!r}]`. "
            f"To keep just those that hold inside each level, pass {advice_to_adjust(self.selection, confounder.name)}."
        )

    def _check_typical_pair(self, group: Group, network: NetworkGroup) -> str | None:
        """Return a warning if even the typical pair of genes looks dependent, and otherwise None."""
        if network.typical_pair.shares_a_factor:
            return shared_factor_warning(network.typical_pair, self._where(group), self._shared_factor_remedy(network))
        if network.typical_pair.cells_share_noise:
            return SHARED_NOISE_WARNING.format(self._where(group))
        return None

    def _shared_factor_remedy(self, network: NetworkGroup) -> str:
        """Return advice on how to take out a factor that all genes share."""
        if self.depth is None:
            return 'Leave `depth` at "auto"'
        if network.measured.size is None:
            return 'No depth was found: keep the counts in `layers["counts"]`, or name their totals with `depth=`'
        if network.measured.are_counts:
            return "Pass its column in `adjust_for=` or `groupby=`, and keep all genes in the object"
        return 'Keep the counts in `layers["counts"]`, or pass its column in `adjust_for=`'

    def _where(self, group: Group) -> str:
        """Return the words that name the group in a warning, or nothing if the cells were not grouped."""
        return "" if self.selection.params["groupby"] is None else f" of {group.name!r}"
