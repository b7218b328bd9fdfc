"""Match two conditions for the test on scores.

Scores are computed on normalised values. So the counts behind those are thinned once, first to the same depths and then
to the same means, and are normalised again in the way that the user's values were.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from ..._counts.coding import Coding
from ..._counts.expression import Expression
from ..._counts.measured import Measured
from ..._counts.probe import Probe
from ..._counts.values import divide_cells, gene_of_entry, varies
from ..._run.seeds import gene_seeds
from ..._typing import Array
from ..comparison import GroupSettings
from ..design import Design
from .depths import DepthGap, kept_shares
from .means import fit_mean_match, has_enough_counts
from .thinning import thin_cells, thin_genes


@dataclass(frozen=True)
class ScoreMatching:
    """What is to be matched in one group. This is settled before its values are read. The arrays are by cell."""

    gap: DepthGap
    totals: Array | None  # the counts in all genes; None if they are not known
    divisor: Array | None  # what the counts were divided by; without it, thinned counts cannot be normalised again
    kept: Array | None  # the share of its counts that a cell keeps; None unless depths are matched
    matches_means: bool

    @property
    def matches_depths(self) -> bool:
        """Whether the deeper cells are thinned."""
        return self.kept is not None

    @property
    def leaves_depths_apart(self) -> bool:
        """Whether the depths should be matched, but cannot be."""
        return self.gap.needs_matching and not self.matches_depths

    def thinned_covariates(self, covariates: pd.DataFrame, total_columns: Collection[str]) -> pd.DataFrame:
        """Return cells x covariates as they will be once depths are matched, which lowers the columns of totals."""
        thinned = covariates.copy()
        if self.kept is not None:
            for name in total_columns:
                thinned[name] = covariates[name] * self.kept
        return thinned


def choose_matching(
    gap: DepthGap, totals: Array | None, divisor: Array | None, is_case: Array, *, match_means: bool
) -> ScoreMatching:
    """Return which of the wanted matchings one group allows. See `ScoreMatching` for the arguments."""
    can_thin = divisor is not None
    kept = None
    if can_thin and gap.needs_matching and totals is not None:
        kept = kept_shares(totals, is_case)
    return ScoreMatching(gap, totals, divisor, kept, matches_means=can_thin and match_means)


def match_values(
    expr: Expression, measured: Measured, given: Probe, matching: ScoreMatching, design: Design, settings: GroupSettings
) -> tuple[Expression, Array]:
    """Return a group as it would be with matched counts, and each gene's log fold change before the matching.

    `measured` has the counts behind the values of `expr`, which may be rounded in place. `given` tells how those values
    were made.
    """
    counts = measured.values
    size = np.ones(expr.n_cells) if measured.size is None else measured.size
    log_fold_change = fit_mean_match(counts, size, design.cell_is_case, design.cell_block).log_fold_change
    if matching.divisor is None or not (matching.matches_depths or matching.matches_means):
        return expr, log_fold_change

    kept = np.ones(expr.n_cells)
    if matching.kept is not None and matching.totals is not None:
        kept = matching.kept
        counts.data = np.rint(counts.data)  # only whole molecules can be drawn
        counts.eliminate_zeros()
        counts = thin_cells(counts, matching.totals, kept, settings.generator("counts")).astype(float)
    if matching.matches_means:
        seeds = gene_seeds(settings.seed, np.asarray(expr.names))
        counts = _thin_to_same_means(counts, size * kept, design, seeds)

    # A divisor that differs between cells follows their depth, and falls with it. A constant one stays as it is.
    divisor = matching.divisor * kept if varies(matching.divisor) else matching.divisor
    values = _coding_of(given).encoded(divide_cells(counts, divisor))
    return replace(expr, values=sparse.csc_matrix(values)), log_fold_change


def _thin_to_same_means(counts: sparse.csc_matrix, size: Array, design: Design, seeds: Array) -> sparse.csc_matrix:
    """Return one thinning of the counts that gives each gene the same rate on both sides of every block."""
    is_case = design.cell_is_case
    chances = fit_mean_match(counts, size, is_case, design.cell_block).chances
    # A gene that would be left with too few counts loses all of them. It is then constant, and so is not tested.
    is_testable = has_enough_counts(counts, chances, is_case)
    chances[~is_testable[gene_of_entry(counts)]] = 0
    return thin_genes(counts, chances, seeds, n_thinnings=1)[0]


def _coding_of(given: Probe) -> Coding:
    """Return the logarithm that the given values are under: none for counts, and log1p if it could not be told."""
    if given.is_counts:
        return Coding(base=None)
    return given.coding or given.coding_by_totals or Coding()
