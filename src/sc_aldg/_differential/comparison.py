"""What the two differential tests share: the settings of one group's test, its result, and how a test is refused."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._fdr import benjamini_hochberg
from .._messages import warn
from .._run.seeds import generator
from .._typing import Array
from .sled import Leader

# A permutation ties with the observed value if it reaches this share of it, so that rounding cannot break a tie
TIE = 1 - 1e-9


class Untestable(Exception):
    """One group cannot be tested. The message says why, and what to do."""


@dataclass(frozen=True)
class GroupSettings:
    """The settings of one group's permutation test."""

    group: str  # its name
    anchors: Array | None  # positions among the group's genes; if given, only their edges are compared
    n_perms: int
    sparsity: float
    seed: int

    def generator(self, purpose: str) -> np.random.Generator:
        """Return a random generator that depends only on the seed, the group's name and `purpose`."""
        return generator(self.seed, f"{purpose} of {self.group}")

    def for_tested_genes(self, is_tested: Array) -> "GroupSettings":
        """Return the settings for just the genes in a mask: anchors among them, and a sparsity that admits an edge."""
        n_genes = int(is_tested.sum())
        if n_genes < 2:
            raise Untestable("fewer than 2 of the chosen genes vary in it with enough counts; choose other genes")

        # An L1 bound of 1 admits a single gene, whose statistic is always 0. An edge needs a bound of sqrt(2).
        sparsity = self.sparsity
        if sparsity * np.sqrt(n_genes) <= 1:
            sparsity = float(np.sqrt(2 / n_genes))
            warn(
                f"`sparsity={self.sparsity}` admits no edge among {n_genes} genes, "
                f"so group {self.group!r} uses {sparsity:.3f}."
            )

        anchors = None
        if self.anchors is not None:
            is_anchor = np.isin(np.flatnonzero(is_tested), self.anchors)
            anchors = np.flatnonzero(is_anchor)
        return replace(self, anchors=anchors, sparsity=sparsity)


class Comparison(NamedTuple):
    """The result of one group's test. "By gene" means all the genes that the test was given."""

    is_tested: Array  # by gene
    # Tested x tested genes: "case", "reference", "pval" and "pval_adj". The test on the network adds "change" and
    # "shape", as positions in `CHANGES` and `SHAPES` counted from 1.
    matrices: dict[str, Array]
    leader: Leader  # sLED's sparse leading vector, over the tested genes
    pval: float
    n_perms: int  # those that were made, which may be fewer than were asked for
    smallest_pval: float  # that the design allows
    n_case: int  # cells used
    n_reference: int
    log_fold_change: Array | float = np.nan  # by gene, to base 2; NaN without counts
    depth_ratio: float = np.nan  # the median depth of the case over that of the reference, before matching
    depth_matched: bool = False

    @property
    def n_untested(self) -> int:
        """The number of genes that were left out, for being constant or having too few counts."""
        return int((~self.is_tested).sum())

    def difference(self) -> Array:
        """Return the case's network minus the reference's, as tested x tested genes."""
        return np.asarray(self.matrices["case"] - self.matrices["reference"])

    def leverage(self) -> Array:
        """Return each gene's share in the difference: NaN if it was not tested, and 0 if nothing differs at all."""
        leverage = np.full(len(self.is_tested), np.nan)
        leverage[self.is_tested] = self.leader.leverage if self.leader.statistic > 0 else 0
        return leverage


def adjust_across_groups(pvals: dict[str, float]) -> dict[str, float]:
    """Return each group's false discovery rate (Benjamini-Hochberg), from the p-values of all tested groups."""
    adjusted = benjamini_hochberg(np.array(list(pvals.values())))
    return dict(zip(pvals, adjusted.tolist(), strict=True))
