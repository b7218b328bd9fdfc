"""The two conditions of a differential test, and how their labels may be permuted."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from anndata import AnnData

from ..._differential.comparison import Untestable
from ..._differential.design import Design
from ..._messages import listing, not_found, warn
from ..._typing import Array
from .cells import Group, check_sizes, read_labels, strata_of, subsample
from .selection import Selection


@dataclass(frozen=True)
class Conditions:
    """Per cell of the AnnData."""

    names: tuple[str, str]  # case, reference
    is_case: Array
    is_reference: Array
    usable: Array
    sample: Array | None
    donor: Array | None

    @classmethod
    def read(
        cls, adata: AnnData, condition: str, case: Any, reference: Any, sample_key: str | None, pair_key: str | None
    ) -> "Conditions":
        codes, labels = read_labels(adata, condition)
        names = str(case), str(reference)
        for name in names:
            if name not in labels:
                raise KeyError(not_found(f"label of {condition!r}", name, labels))
        if names[0] == names[1]:
            raise ValueError("`case` and `reference` must be two different labels.")
        if pair_key is not None and sample_key is None:
            raise ValueError("`pair_key` pairs samples. Pass `sample_key` too.")
        usable = np.isin(codes, [labels.index(name) for name in names])
        units = [None if key is None else read_labels(adata, key)[0] for key in (sample_key, pair_key)]
        gaps = [(condition, codes < 0)]
        gaps += [
            (str(key), (unit < 0) & usable)
            for key, unit in zip((sample_key, pair_key), units, strict=True)
            if unit is not None
        ]
        for key, missing in gaps:
            if missing.any():
                warn(f"{missing.sum()} cells have no {key!r} label and are left out.")
                usable = usable & ~missing
        sample, donor = units
        if sample is not None and donor is not None:
            owners = np.unique(np.column_stack([sample, donor])[usable], axis=0)
            if len(owners) > len(np.unique(sample[usable])):
                raise ValueError(
                    f"A sample of {sample_key!r} has cells from several levels of {pair_key!r}. "
                    "Give each sample a name of its own."
                )
            if not len(np.intersect1d(*(donor[usable & (codes == labels.index(name))] for name in names))):
                raise ValueError(
                    f"No level of {pair_key!r} has cells in both conditions, so nothing is paired. Leave out "
                    f"`pair_key`. If a level has several samples, pass `sample_key={pair_key!r}`."
                )
        return cls(names, codes == labels.index(names[0]), codes == labels.index(names[1]), usable, sample, donor)

    @property
    def sides(self) -> tuple[Array, Array]:
        return self.is_case, self.is_reference

    def with_sizes(self, selection: Selection, min_cells: int, max_cells: int | None) -> Selection:
        """The selection in which `min_cells` and `max_cells` hold for each condition in each group."""
        check_sizes(min_cells, max_cells)
        groups = []
        small = []
        for group in selection.groups:
            if group.skipped:
                groups.append(group)
                continue
            sides = group.cells[self.is_case[group.cells]], group.cells[~self.is_case[group.cells]]
            if min(map(len, sides)) < min_cells:
                small.append(f"{group.name} ({len(sides[0])} and {len(sides[1])})")
                groups.append(replace(group, skipped=True))
                continue
            seed = selection.rng
            cells = np.union1d(
                *(subsample(side, max_cells, seed, name) for side, name in zip(sides, self.names, strict=True))
            )
            strata = strata_of(selection.adata, selection.covariates, cells)
            groups.append(replace(group, cells=cells, strata=strata))
        limit = f"`min_cells={min_cells}` cells in each of {listing(self.names)}: {listing(small, 50)}."
        if all(group.skipped for group in groups):
            raise ValueError(f"No group has {limit} Lower `min_cells`, or merge groups.")
        if small:
            warn(f"Skipped, without {limit}")
        params = {**selection.params, "min_cells": min_cells, "max_cells": max_cells}
        return replace(selection, groups=tuple(groups), params=params)

    def designs(self, selection: Selection, n_perms: int, skips_mirrors: bool) -> tuple[Selection, dict[str, Design]]:
        """Each group's design, and the selection without the groups that have none."""
        designs, reasons = {}, {}
        for group in selection.kept:
            try:
                designs[group.name] = replace(self._design(group), skips_mirrors=skips_mirrors)
            except Untestable as reason:
                reasons[group.name] = str(reason)
        selection = without_untestable(selection, reasons)
        smallest = {name: design.smallest_pvalue(n_perms) for name, design in designs.items()}
        if hopeless := [f"{name} (p >= {p:.3g})" for name, p in smallest.items() if p > 0.05]:
            cause = "Too few samples" if self.sample is not None and n_perms >= 19 else "Too few permutations"
            warn(f"{cause} for a p-value of 0.05, whatever the data. The smallest possible: {listing(hopeless, 50)}.")
        return selection, designs

    def _design(self, group: Group) -> Design:
        is_case = self.is_case[group.cells]
        if self.sample is not None:
            donor = None if self.donor is None else self.donor[group.cells]
            design = Design.of_samples(is_case, self.sample[group.cells], donor)
            if design.count() == 1:
                raise Untestable("no level of `pair_key` holds both conditions in it; pass that column as `sample_key`")
            return design
        design = Design.of_cells(is_case, group.strata)
        if design.count() == 1:
            raise Untestable(
                "no stratum of `adjust_for` holds both conditions, so no label can be permuted; pass `sample_key` to "
                "permute whole samples, or drop the column that parts them"
            )
        if design.freedom() < 0.25:
            warn(
                f"In group {group.name!r} the conditions share few strata of `adjust_for`, so the test has "
                "little power. Pass `sample_key`, or fewer columns."
            )
        return design


def without_untestable(selection: Selection, reasons: Mapping[str, str]) -> Selection:
    """Skip the groups that have a reason, with one warning; an error if none is left."""
    if not reasons:
        return selection
    groups = tuple(
        replace(group, skipped=True, reason=reasons[group.name]) if group.name in reasons else group
        for group in selection.groups
    )
    report_untestable(reasons, any_left=not all(group.skipped for group in groups))
    return replace(selection, groups=groups)


def report_untestable(reasons: Mapping[str, str], any_left: bool) -> None:
    causes = " ".join(
        f"{listing((name for name in reasons if reasons[name] == reason), 50)}: {reason}."
        for reason in dict.fromkeys(reasons.values())
    )
    if not any_left:
        raise ValueError(f"No group can be tested. {causes}")
    if reasons:
        warn(f"Skipped, since they cannot be tested. {causes}")
