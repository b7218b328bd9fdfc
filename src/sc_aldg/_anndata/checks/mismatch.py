"""Warn of what is left unequal between two conditions and can look like a change, once for each cause."""

from dataclasses import dataclass, field

from ..._counts.expression import Expression
from ..._differential.matching.unmatched import absent_genes, shifted_genes
from ..._messages import listing, warn
from ..._typing import Array
from ..select.cells import Group
from ..select.conditions import Conditions
from ..select.genes import gene_labels
from ..select.selection import Selection

_KEEP_COUNTS = (
    'Pass unscaled log-normalised values, with their counts in `layers["counts"]`, so that they can be matched.'
)


@dataclass
class Mismatches:
    """Collects what could not be matched while the groups are tested, and warns of it all at the end."""

    selection: Selection
    conditions: Conditions
    depth_ratios: dict[str, float] = field(default_factory=dict)  # by group: median depth, case over reference
    shifted: list[str] = field(default_factory=list)  # gene labels, repeated if they come up in several groups
    absent: list[str] = field(default_factory=list)  # likewise

    def note_depths(self, group_name: str, ratio: float) -> None:
        """Note a group whose conditions still differ in depth."""
        self.depth_ratios[group_name] = ratio

    def note_shifted_genes(self, group: Group, expr: Expression) -> None:
        """Note the genes whose means differ between the conditions in a group."""
        genes = shifted_genes(expr.values, self.conditions.is_case[group.cells])
        self.shifted.extend(self._gene_labels(group)[genes])

    def note_absent_genes(self, group: Group, expr: Expression) -> None:
        """Note the genes that are common in one condition of a group and never seen in the other."""
        genes = absent_genes(expr.values, self.conditions.is_case[group.cells])
        self.absent.extend(self._gene_labels(group)[genes])

    def warn(self) -> None:
        """Give one warning for each cause that was noted."""
        case, reference = self.conditions.names
        shifted = list(dict.fromkeys(self.shifted))
        absent = list(dict.fromkeys(self.absent))

        # A difference in depth shifts the means too, and has the same remedy
        if self.depth_ratios:
            ratios = [f"{name} ({ratio:.2f})" for name, ratio in self.depth_ratios.items()]
            warn(
                "Sequencing depth differs between the conditions, which can look like a change of network. The median "
                f"of {case!r} over that of {reference!r}: {listing(ratios, 20)}. {_KEEP_COUNTS}"
            )
        elif shifted:
            warn(
                f"The means of {len(shifted)} genes differ between the conditions ({listing(shifted, 5)}), which can "
                f"look like a change of their edges. {_KEEP_COUNTS}"
            )
        if absent:
            warn(
                f"{len(absent)} genes are common in one condition and have no count in the other: {listing(absent)}. "
                'Their edges will look changed. If they were not measured there, join the data with `join="inner"`. '
                "To leave them out, pass `match_means=True`."
            )

    def _gene_labels(self, group: Group) -> Array:
        """Return the names by which the user knows a group's chosen genes."""
        labels = gene_labels(self.selection.adata, self.selection.params["gene_symbols"])
        return labels[self.selection.genes_by_group[group.name]]
