"""Match the sequencing depths of two conditions. Shallower cells weaken every edge, which looks like a change."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from .._counts.coding import per_count
from .._counts.depth import counts_source
from .._counts.matrix import Matrix
from .._counts.thinning import depth_ratio, depths_differ, kept_shares, thin
from .._engine.expression import Expression
from .._engine.seeds import generator
from .._engine.strata import is_numeric, make_strata
from .._messages import listing
from .._typing import Array
from .cells import DEPTH_COLUMNS, Group, covariate
from .matrices import versions
from .network import NetworkSource
from .reading import read_values
from .selection import Selection


@dataclass(frozen=True)
class DepthMatch:
    source: NetworkSource
    ratios: dict[str, float]  # of the median depths, case over reference
    unmatched: list[str]  # groups whose depths differ, and stay so
    kept: dict[str, Array]  # for the groups that are thinned, the share of each cell's counts
    per_value: Array | None = None  # by cell of the AnnData: the counts that a linear value of 1 stands for
    counts: Matrix | None = None

    @classmethod
    def plan(cls, source: NetworkSource, groups: list[Group], is_case: Array, wanted: bool) -> "DepthMatch":
        depths = {group.name: (source.depth_of(group), is_case[group.cells]) for group in groups}
        known = {name: (depth, side) for name, (depth, side) in depths.items() if depth is not None}
        ratios = {name: depth_ratio(*each) for name, each in known.items()}
        unlike = [name for name, each in known.items() if wanted and depths_differ(*each)]
        found = counts_source(source.matrix, source.selection.cells) if unlike else None
        if found is None:
            return cls(source, ratios, unlike, {})
        counts, per_value = found
        kept = {name: kept_shares(*known[name]) for name in unlike}
        return cls(source, ratios, [], kept, per_value, counts)

    def problem(self, names: tuple[str, str]) -> str | None:
        if not self.unmatched:
            return None
        sizes = listing((f"{name} ({self.ratios[name]:.2f})" for name in self.unmatched), 20)
        return (
            f"Sequencing depth differs between the conditions, which can look like a change of network. The median of "
            f"{names[0]!r} over that of {names[1]!r}, by {self.source.describe()['depth']}: {sizes}. Pass unscaled "
            'log-normalised values, or keep the counts in `layers["counts"]`, so that the depths can be matched.'
        )

    def depth_of(self, group: Group) -> Array | None:
        depth = self.source.depth_of(group)
        return None if depth is None else depth * self.kept.get(group.name, 1)

    def regrouped(self, selection: Selection) -> Selection:
        """With the strata of the depths that thinning will leave."""
        groups = {group.name: group for group in selection.groups}
        for name in self.kept:
            if (covariates := self._covariates(groups[name])) is not None:
                groups[name] = replace(groups[name], strata=make_strata(*(each for _, each in covariates.items())))
        return replace(selection, groups=tuple(groups.values()))

    def thinned(self, group: Group, expr: Expression) -> Expression:
        """The group as it would be, had the deeper cells been sequenced less and then normalised in the same way."""
        if group.name not in self.kept or self.counts is None or self.per_value is None:
            return expr
        own, kept, per_value = self.source.matrix, self.kept[group.name], self.per_value[group.cells]
        if self.counts is own:
            counts = per_count(own.linear(expr.values, own.columns), 1 / per_value)
        else:
            counts = read_values(versions(self.source.selection)[self.counts.name], group.cells)
        counts.data = np.rint(counts.data)
        counts.eliminate_zeros()
        totals = per_value * self.source.total if self.source.total else self.source.depth_of(group)
        rng = generator(self.source.selection.rng, f"counts of {group.name}")
        counts = thin(counts, np.asarray(totals), kept, rng)
        values = own.encoded(per_count(counts, per_value if own.is_unnormalised else per_value * kept))
        return replace(expr, values=sparse.csc_matrix(values), strata=group.strata, covariates=self._covariates(group))

    def _covariates(self, group: Group) -> pd.DataFrame | None:
        selection, depth = self.source.selection, self.source.depth
        columns = {}
        for name in selection.covariates:
            column = covariate(selection.adata, name).iloc[group.cells].reset_index(drop=True)
            is_depth = is_numeric(column) and (name.lower() in DEPTH_COLUMNS or (depth and name == depth.column))
            columns[name] = column * self.kept.get(group.name, 1) if is_depth else column
        return pd.DataFrame(columns) if columns else None
