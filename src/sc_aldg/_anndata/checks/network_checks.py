"""What may be wrong with a finished network, as one warning for each cause."""

import re
from dataclasses import dataclass, field

import numpy as np

from ..._messages import warn
from ..._network.confounding import explained_share
from ..._network.discovery import Edges
from ..._network.group import NetworkGroup
from ..._network.typical_pair import SHARED_CELLS, shared_factor
from ..._typing import Array
from ..select.cells import Group, read_labels
from ..select.selection import Selection

_SAMPLE_WORDS = re.compile(
    r"donor|sample|batch|condition|patient|individual|subject|replicate|library|orig.ident|treatment|stim|disease"
    r"|diagnosis|genotype|time.?point|(?<![a-z])(run|lane|plate|mouse|animal|study|dataset)(?![a-z])",
    re.IGNORECASE,
)
_MOST_COLUMNS = 6
_TOO_MANY, _FEWEST_EDGES = 0.25, 5  # of a group's edges, that a column explains


@dataclass
class NetworkChecks:
    selection: Selection
    depth: str | None
    trust_values: bool
    origins: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)  # on the scores, which the network does not share
    problems: dict[str, str] = field(default_factory=dict)  # by cause

    def look_at(self, group: Group, network: NetworkGroup, edges: Edges | None = None) -> None:
        self.origins.append(network.origin)
        where = "" if self.selection.params["groupby"] is None else f" of {group.name!r}"
        if "labels" not in self.problems and edges is not None and len(edges.first) >= _FEWEST_EDGES:
            self._look_at_labels(group, network, edges, where)
        if "typical" not in self.problems and not self.trust_values:
            if network.typical.shares_a_factor:
                self.problems["typical"] = shared_factor(network.typical, where, self._remedy(network))
            elif network.typical.shares_cells:
                self.problems["typical"] = SHARED_CELLS.format(where)

    def finish(self, source_name: str, note: str | None) -> dict[str, str]:
        """Warn, and return what is recorded. Labels that explain edges are likely the shared factor too."""
        problem = self.problems.get("labels") or self.problems.get("typical")
        if problem:
            warn(problem)
        record = {"values": source_name, "depth": "; ".join(dict.fromkeys(self.origins))}
        notes = {"note": " ".join(filter(None, (note, problem))), "scores_note": " ".join(self.remarks)}
        return record | {name: text for name, text in notes.items() if text}

    def _remedy(self, network: NetworkGroup) -> str:
        if self.depth is None:
            return 'Leave `depth` at "auto"'
        if network.measured.size is None:
            return 'No depth was found: keep the counts in `layers["counts"]`, or name their totals with `depth=`'
        if network.measured.are_counts:
            return "Pass its column in `adjust_for=` or `groupby=`, and keep all genes in the object"
        return 'Keep the counts in `layers["counts"]`, or pass its column in `adjust_for=`'

    def _look_at_labels(self, group: Group, network: NetworkGroup, edges: Edges, where: str) -> None:
        shares = {name: explained_share(network, edges, codes) for name, codes in self._labels(group).items()}
        name = max(shares, key=shares.__getitem__, default=None)
        if name is not None and shares[name] > _TOO_MANY and shares[name] * len(edges.first) >= _FEWEST_EDGES:
            columns = [*self.selection.covariates, name] if self.selection.covariates else name
            self.problems["labels"] = (
                f"About {shares[name]:.0%} of the edges{where} are differences between the levels of `obs[{name!r}]`. "
                f"To keep just those that hold inside each level, pass `adjust_for={columns!r}`."
            )

    def _labels(self, group: Group) -> dict[str, Array]:
        """The columns named like a sample that part the group's cells in a way of their own, finest first."""
        adata, params = self.selection.adata, self.selection.params
        found = {}
        for name in adata.obs.columns:
            if isinstance(name, str) and (_SAMPLE_WORDS.search(name) or name in self.selection.covariates):
                try:
                    found[name] = np.unique(read_labels(adata, name)[0][group.cells], return_inverse=True)[1]
                except (ValueError, TypeError):  # it holds amounts
                    continue
        covering = [found.pop(name) for name in params["adjust_for"] or () if name in found]
        covering.append(np.zeros(len(group.cells), int))
        labels: dict[str, Array] = {}
        for name in sorted(found, key=lambda name: -found[name].max()):
            codes = found[name]
            nested = any(len(np.unique(finer * len(codes) + codes)) == finer.max() + 1 for finer in covering)
            if not nested and codes.max() < len(codes) / 4 and len(labels) < _MOST_COLUMNS:
                labels[name] = codes
                covering.append(codes)
        return labels
