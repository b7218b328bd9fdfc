"""Match the sequencing depths of two conditions. Shallower cells weaken every edge, which looks like a change."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from .._analysis.thinning import depth_ratio, depths_differ, kept_shares, thin
from .._engine.sample import Sample
from .._engine.seeds import generator
from .._engine.strata import is_numeric, make_strata
from .._messages import listing
from .._network.counts import per_count
from .._typing import Array
from .cells import DEPTH_COLUMNS, Group, covariate
from .depth import counts_source
from .network import NetworkSource
from .probe import Probe
from .reading import read_values


@dataclass(frozen=True)
class DepthMatch:
    source: NetworkSource
    ratios: dict[str, float]  # of the median depths, case over reference
    unmatched: list[str]  # groups whose depths differ, and stay so
    kept: dict[str, Array]  # for the groups that are thinned, the share of each cell's counts
    per_value: Array | None = None  # by cell of the AnnData: the counts that a linear value of 1 stands for
    counts: Probe | None = None

    @classmethod
    def plan(cls, source: NetworkSource, groups: list[Group], is_case: Array, wanted: bool) -> "DepthMatch":
        depths = {group.name: (source.depth_of(group), is_case[group.cells]) for group in groups}
        known = {name: (depth, side) for name, (depth, side) in depths.items() if depth is not None}
        ratios = {name: depth_ratio(*each) for name, each in known.items()}
        unlike = [name for name, each in known.items() if wanted and depths_differ(*each)]
        found = counts_source(source.probe) if unlike else None
        if found is None:
            return cls(source, ratios, unlike, {})
        probe, per_value = found
        kept = {name: kept_shares(*known[name]) for name in unlike}
        return cls(source, ratios, [], kept, per_value, probe)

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

    def regrouped(self, group: Group) -> Group:
        """With the strata of the depths that thinning will leave."""
        covariates = self._covariates(group)
        if covariates is None or group.name not in self.kept:
            return group
        return replace(group, strata=make_strata(*(column for _, column in covariates.items())))

    def thinned(self, group: Group, sample: Sample) -> Sample:
        """The sample as it would be, had the deeper cells been sequenced less and then normalised in the same way."""
        if group.name not in self.kept or self.counts is None or self.per_value is None:
            return sample
        own, kept, per_value = self.source.probe, self.kept[group.name], self.per_value[group.cells]
        if self.counts is own:
            counts = per_count(own.linear(sample.values, own.selection.columns), 1 / per_value)
        else:
            counts = read_values(self.counts.selection, group.cells)
        counts.data = np.rint(counts.data)
        counts.eliminate_zeros()
        totals = per_value * self.source.total if self.source.total else self.source.depth_of(group)
        rng = generator(own.selection.method.rng, f"counts of {group.name}")
        counts = thin(counts, np.asarray(totals), kept, rng)
        values = own.encoded(per_count(counts, per_value if own.is_unnormalised else per_value * kept))
        return replace(
            sample, values=sparse.csc_matrix(values), strata=group.strata, covariates=self._covariates(group)
        )

    def _covariates(self, group: Group) -> pd.DataFrame | None:
        selection, depth = self.source.probe.selection, self.source.depth
        columns = {}
        for name in selection.covariates:
            column = covariate(selection.adata, name).iloc[group.cells].reset_index(drop=True)
            is_depth = is_numeric(column) and (name.lower() in DEPTH_COLUMNS or (depth and name == depth.column))
            columns[name] = column * self.kept.get(group.name, 1) if is_depth else column
        return pd.DataFrame(columns) if columns else None
