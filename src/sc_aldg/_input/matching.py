"""Match the sequencing depths of two conditions. Shallower cells weaken every edge, which looks like a change."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import sparse

from .._counts.coding import Coding, over_cells, varies
from .._counts.source import Source
from .._counts.thinning import depth_ratio, depths_differ, kept_shares, thin
from .._engine.expression import Expression
from .._engine.seeds import generator
from .._engine.strata import make_strata
from .._messages import listing
from .._typing import Array
from .cells import Group, covariate
from .network import columns_of, is_total, sources_by_group
from .selection import Selection


@dataclass
class DepthMatch:
    selection: Selection
    source: Source
    depth: str | None
    ratios: dict[str, float] = field(default_factory=dict)  # of the median depths, case over reference
    unmatched: list[str] = field(default_factory=list)  # groups whose depths differ, and stay so
    kept: dict[str, Array] = field(default_factory=dict)  # where depths are matched, the share of each cell's counts
    _scales: dict[str, tuple[Array, Array]] = field(default_factory=dict)  # their totals and divisors

    def plan(self, is_case: Array, wanted: bool) -> None:
        for group, source in zip(self.selection.kept, sources_by_group(self.source, self.selection.kept), strict=True):
            if (total := source.totals(group.cells)) is None:
                continue
            self.ratios[group.name] = depth_ratio(total, side := is_case[group.cells])
            if not wanted or not depths_differ(total, side):
                continue
            if (divisor := source.divisor(group.cells)) is None:
                self.unmatched.append(group.name)
            else:
                self.kept[group.name], self._scales[group.name] = kept_shares(total, side), (total, divisor)

    def describe(self) -> dict[str, str]:
        totals = next(iter(self.source.given.totals), f"the counts of {self.source.matrix.name}")
        return {"values": self.source.given.name, "depth": totals if self.ratios else "none"}

    def problem(self, names: tuple[str, str]) -> str | None:
        if not self.unmatched:
            return None
        sizes = listing((f"{name} ({self.ratios[name]:.2f})" for name in self.unmatched), 20)
        return (
            f"Sequencing depth differs between the conditions, which can look like a change of network. The median of "
            f"{names[0]!r} over that of {names[1]!r}: {sizes}. Pass unscaled log-normalised values, with their "
            'counts in `layers["counts"]`, so that the depths can be matched.'
        )

    def regrouped(self) -> Selection:
        """With the strata of the depths that thinning will leave."""
        groups = {group.name: group for group in self.selection.groups}
        for name in self.kept:
            if (covariates := self._covariates(groups[name])) is not None:
                groups[name] = replace(groups[name], strata=make_strata(*(each for _, each in covariates.items())))
        return replace(self.selection, groups=tuple(groups.values()))

    def thinned(self, group: Group, expr: Expression) -> Expression:
        """The group as it would be, had the deeper cells been sequenced less and then normalised in the same way."""
        if group.name not in self.kept:
            return expr
        kept, (total, divisor), given = self.kept[group.name], self._scales[group.name], self.source.given
        counts = self.source.measure(group.cells, columns_of(self.source, self.selection, group)).values
        counts.data = np.rint(counts.data)
        counts.eliminate_zeros()
        counts = thin(counts, total, kept, generator(self.selection.rng, f"counts of {group.name}"))
        coding = Coding(None) if given.is_counts else given.coding or given.coding_by_totals or Coding()
        values = coding.encoded(over_cells(counts, divisor * kept if varies(divisor) else divisor))
        return replace(expr, values=sparse.csc_matrix(values), covariates=self._covariates(group))

    def _covariates(self, group: Group) -> pd.DataFrame | None:
        columns = {}
        for name in self.selection.covariates:
            column = covariate(self.selection.adata, name).iloc[group.cells].reset_index(drop=True)
            columns[name] = column * self.kept[group.name] if is_total(column, self.depth) else column
        return pd.DataFrame(columns) if columns else None
