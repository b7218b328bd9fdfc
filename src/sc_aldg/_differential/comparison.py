"""What either differential test is asked about a group, and what it answers."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._messages import warn
from .._run.seeds import generator
from .._typing import Array
from .sled import Leader

TIE = 1 - 1e-9  # rounding must not break a tie with the observed value


class Untestable(Exception):
    """One group cannot be tested. The message says why, and what to do."""


@dataclass(frozen=True)
class Question:
    group: str
    anchors: Array | None
    n_perms: int
    sparsity: float
    seed: int

    def generator(self, purpose: str) -> np.random.Generator:
        return generator(self.seed, f"{purpose} of {self.group}")

    def among(self, tested: Array) -> "Question":
        """For just the genes that this mask marks."""
        if (n_genes := int(tested.sum())) < 2:
            raise Untestable("fewer than 2 of the chosen genes vary in it with enough counts; choose other genes")
        sparsity = self.sparsity
        if sparsity * np.sqrt(n_genes) <= 1:  # that bound admits one gene, so the statistic would always be 0
            sparsity = float(np.sqrt(2 / n_genes))
            cause = f"`sparsity={self.sparsity}` admits no edge among {n_genes} genes"
            warn(f"{cause}, so group {self.group!r} uses {sparsity:.3f}.")
        anchors = None if self.anchors is None else np.flatnonzero(np.isin(np.flatnonzero(tested), self.anchors))
        return replace(self, anchors=anchors, sparsity=sparsity)


class Comparison(NamedTuple):
    tested: Array  # marks the genes that the rest is over
    matrices: dict[str, Array]  # "case", "reference", "pval", "pval_adj", and any labels as codes from 1
    sled: Leader
    pval: float
    n_perms: int
    smallest_pval: float
    n_cells: list[int]  # of the case and of the reference
    log_fold_change: Array | float = np.nan  # of all the genes that the test was given
    facts: Mapping[str, Any] = {}  # more columns for the table of groups
