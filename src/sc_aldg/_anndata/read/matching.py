"""Match two conditions for the tests on scores. Fewer counts weaken every edge, which looks like a change."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import sparse

from ..._counts.coding import Coding
from ..._counts.expression import Expression
from ..._counts.values import divide_cells, varies
from ..._differential.design import Design
from ..._differential.matching.depths import depth_ratio, depths_differ, kept_shares
from ..._differential.matching.means import MeanMatch, gene_of_entry, has_enough_counts
from ..._differential.matching.thinning import thin, thin_genes
from ..._run.seeds import gene_seeds, generator
from ..._strata import make_strata
from ..._typing import Array
from ..select.cells import Group, covariate
from ..select.selection import Selection
from .counts import CountsReader, is_total


@dataclass
class ScoreMatch:
    selection: Selection
    reader: CountsReader
    ratios: dict[str, float] = field(default_factory=dict)  # of the median depths, case over reference
    unmatched: dict[str, float] = field(default_factory=dict)  # those of the groups whose depths stay apart
    kept: dict[str, Array] = field(default_factory=dict)  # where depths are matched, the share of each cell's counts
    _totals: dict[str, Array] = field(default_factory=dict)
    _divisors: dict[str, Array] = field(default_factory=dict)

    def plan(self, is_case: Array) -> None:
        params = self.selection.params
        for group, reader in zip(self.selection.kept, self.reader.for_groups(self.selection.kept), strict=True):
            total, side = reader.totals(group.cells), is_case[group.cells]
            differ = total is not None and params["match_depth"] and depths_differ(total, side)
            if (differ or params["match_means"]) and (divisor := reader.divisor(group.cells)) is not None:
                self._divisors[group.name] = divisor
            if total is None:
                continue
            self.ratios[group.name] = depth_ratio(total, side)
            if differ and group.name in self._divisors:
                self.kept[group.name], self._totals[group.name] = kept_shares(total, side), total
            elif differ:
                self.unmatched[group.name] = self.ratios[group.name]

    def describe(self) -> dict[str, str]:
        totals = next(iter(self.reader.source.given.totals), f"the counts of {self.reader.source.used.name}")
        return {"values": self.reader.source.given.name, "depth": totals if self.ratios else "none"}

    def regrouped(self) -> Selection:
        """With the strata of the depths that thinning will leave."""
        groups = {group.name: group for group in self.selection.groups}
        for name in self.kept:
            if (covariates := self._covariates(groups[name])) is not None:
                groups[name] = replace(groups[name], strata=make_strata(*(each for _, each in covariates.items())))
        return replace(self.selection, groups=tuple(groups.values()))

    def thinned(self, group: Group, expr: Expression, design: Design) -> tuple[Expression, Array | float]:
        """The group as it would be with fewer counts, normalised in the same way, and its genes' log fold changes."""
        if not self.reader.source.has_counts:
            return expr, np.nan
        measured = self.reader.measure(
            group.cells, self.reader.columns(self.selection, self.selection.genes_by_group[group.name])
        )
        counts, kept = measured.values, self.kept.get(group.name, np.ones(expr.n_cells))
        size = np.ones(expr.n_cells) if measured.size is None else measured.size
        change = MeanMatch.of(counts, size, design.cell_is_case, design.cell_block).log_fold_change
        if group.name in self.kept:
            counts.data = np.rint(counts.data)
            counts.eliminate_zeros()
            rng = generator(self.selection.rng, f"counts of {group.name}")
            counts = thin(counts, self._totals[group.name], kept, rng).astype(float)
            expr = replace(expr, covariates=self._covariates(group))
        elif not self.matches_means(group):
            return expr, change
        if self.matches_means(group):
            chances = MeanMatch.of(counts, size * kept, design.cell_is_case, design.cell_block).chances
            chances *= has_enough_counts(counts, chances, design.cell_is_case)[gene_of_entry(counts)]
            (counts,) = thin_genes(counts, chances, gene_seeds(self.selection.rng, np.asarray(expr.names)))
        given, divisor = self.reader.source.given, self._divisors[group.name]
        coding = Coding(None) if given.is_counts else given.coding or given.coding_by_totals or Coding()
        values = coding.encoded(divide_cells(counts, divisor * kept if varies(divisor) else divisor))
        return replace(expr, values=sparse.csc_matrix(values)), change

    def matches_means(self, group: Group) -> bool:
        return bool(self.selection.params["match_means"]) and group.name in self._divisors

    def _covariates(self, group: Group) -> pd.DataFrame | None:
        columns = {}
        for name in self.selection.covariates:
            column = covariate(self.selection.adata, name).iloc[group.cells].reset_index(drop=True)
            columns[name] = column * self.kept[group.name] if is_total(column, self.reader.depth) else column
        return pd.DataFrame(columns) if columns else None
