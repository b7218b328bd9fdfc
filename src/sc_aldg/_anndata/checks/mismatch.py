"""What is left unequal between two conditions and can look like a change, as one warning for each cause."""

from dataclasses import dataclass, field

import numpy as np

from ..._aldg.methods.registry import NETWORK
from ..._counts.expression import Expression
from ..._differential.matching.means import gene_of_entry
from ..._differential.matching.unmatched import shifted_genes
from ..._messages import listing, warn
from ..._typing import Array
from ..select.cells import Group
from ..select.conditions import Conditions
from ..select.genes import gene_labels
from ..select.selection import Selection

_KEEP_COUNTS = (
    'Pass unscaled log-normalised values, with their counts in `layers["counts"]`, so that they can be matched.'
)
_SURELY_SEEN = 100  # cells in which a gene would be seen on the other side too, were it measured there


@dataclass
class Mismatches:
    selection: Selection
    conditions: Conditions
    depth_ratios: dict[str, float] = field(default_factory=dict)
    shifted: list[str] = field(default_factory=list)
    absent: list[str] = field(default_factory=list)

    def look_at(self, group: Group, expr: Expression, means_matched: bool) -> None:
        is_case, values = self.conditions.is_case[group.cells], expr.values
        labels = gene_labels(self.selection.adata, self.selection.params["gene_symbols"])
        labels = labels[self.selection.genes_by_group[group.name]]
        if self.selection.params["match_means"] and not means_matched:
            self.shifted += list(labels[shifted_genes(values, is_case)])
        if means_matched or self.selection.params["method"] == NETWORK:  # such genes are then left out, and listed
            return
        sides: Array = 2 * gene_of_entry(values) + is_case[values.indices]
        shares = np.bincount(sides, minlength=2 * len(labels)).reshape(-1, 2) / np.bincount(is_case)
        expected = shares.max(axis=1) * min(np.bincount(is_case))
        self.absent += list(labels[(shares.min(axis=1) == 0) & (expected >= _SURELY_SEEN)])

    def warn(self) -> None:
        case, reference = self.conditions.names
        if self.depth_ratios:
            sizes = listing((f"{name} ({ratio:.2f})" for name, ratio in self.depth_ratios.items()), 20)
            warn(
                "Sequencing depth differs between the conditions, which can look like a change of network. The median "
                f"of {case!r} over that of {reference!r}: {sizes}. {_KEEP_COUNTS}"
            )
        elif shifted := dict.fromkeys(self.shifted):
            warn(
                f"The means of {len(shifted)} genes differ between the conditions ({listing(shifted, 5)}), which can "
                f"look like a change of their edges. {_KEEP_COUNTS}"
            )
        if absent := dict.fromkeys(self.absent):
            warn(
                f"{len(absent)} genes are common in one condition and have no count in the other: {listing(absent)}. "
                "Their edges will look changed. If they were not measured there, "
                'join the data with `join="inner"`. To leave them out, pass '
                "`match_means=True`."
            )
