"""Read the two conditions of a differential test from `obs`, and skip the groups in which they cannot be compared."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from anndata import AnnData

from .._anndata.checks.findings import Finding, in_groups
from .._anndata.select.cells import Group, check_sizes, find_label, make_cell_strata, read_labels, subsample
from .._anndata.select.selection import Selection
from .._differential.comparison import Untestable
from .._differential.design import Design
from .._messages import listing
from .._typing import Array

_USUAL_LEVEL = 0.05  # a design that cannot reach this p-value gets a warning
_FEWEST_PERMS = 19  # that can reach it: 1 / (19 + 1)
_LEAST_SWAPPED_SHARE = 0.25  # strata that let a permutation change fewer labels than this get a warning
_MOST_GROUPS_LISTED = 50  # in a message


@dataclass(frozen=True)
class Conditions:
    """The two conditions and the samples that they are made of. The arrays are over all cells of the AnnData."""

    names: tuple[str, str]  # of the case and of the reference
    is_case: Array
    is_reference: Array
    usable: Array  # in one of the two conditions, with no label missing
    sample: Array | None  # codes of `sample_key`
    donor: Array | None  # codes of `pair_key`
    unlabelled: dict[str, Array]  # by column: the cells that are left out for having no label in it

    @classmethod
    def read(
        cls, adata: AnnData, condition: str, case: Any, reference: Any, sample_key: str | None, pair_key: str | None
    ) -> "Conditions":
        """Return the conditions that these arguments of a public function name, and refuse those that do not fit."""
        codes, labels = read_labels(adata, condition)
        case_name = find_label(case, labels, condition)
        reference_name = find_label(reference, labels, condition)
        if case_name == reference_name:
            raise ValueError("`case` and `reference` must be two different labels.")
        if pair_key is not None and sample_key is None:
            raise ValueError("`pair_key` pairs samples. Pass `sample_key` too.")

        is_case = codes == labels.index(case_name)
        is_reference = codes == labels.index(reference_name)
        is_compared = is_case | is_reference
        sample = None if sample_key is None else read_labels(adata, sample_key)[0]
        donor = None if pair_key is None else read_labels(adata, pair_key)[0]

        # A missing label has the code -1
        unlabelled = {condition: codes < 0}
        usable = is_compared
        for key, key_codes in ((sample_key, sample), (pair_key, donor)):
            if key_codes is not None:
                unlabelled[str(key)] = is_compared & (key_codes < 0)
                usable = usable & ~unlabelled[str(key)]

        if sample is not None and donor is not None:
            _check_pairs(sample[usable], donor[usable], is_case[usable], sample_key=sample_key, pair_key=pair_key)
        return cls((case_name, reference_name), is_case, is_reference, usable, sample, donor, unlabelled)

    @property
    def sides(self) -> tuple[Array, Array]:
        """The masks of the case and of the reference."""
        return self.is_case, self.is_reference


def _check_pairs(sample: Array, donor: Array, is_case: Array, *, sample_key: str | None, pair_key: str | None) -> None:
    """Refuse a `pair_key` that splits a sample, or that pairs nothing. The arrays are over the usable cells."""
    samples_with_donors = np.unique(np.column_stack([sample, donor]), axis=0)
    if len(samples_with_donors) > len(np.unique(sample)):
        raise ValueError(
            f"A sample of {sample_key!r} has cells from several levels of {pair_key!r}. "
            "Give each sample a name of its own."
        )
    paired_donors = np.intersect1d(donor[is_case], donor[~is_case])
    if len(paired_donors) == 0:
        raise ValueError(
            f"No level of {pair_key!r} has cells in both conditions, so nothing is paired. Leave out "
            f"`pair_key`. If a level has several samples, pass `sample_key={pair_key!r}`."
        )


def limit_cells_by_condition(
    selection: Selection, conditions: Conditions, *, min_cells: int, max_cells: int | None
) -> Selection:
    """Return the selection in which `min_cells` and `max_cells` hold for each condition of each group.

    A group with too few cells in either condition is skipped, and a condition with too many is subsampled.
    """
    check_sizes(min_cells, max_cells)
    case_name, reference_name = conditions.names
    groups = []
    too_small = {}
    for group in selection.groups:
        if group.skipped:
            groups.append(group)
            continue
        is_case = conditions.is_case[group.cells]
        case_cells = group.cells[is_case]
        reference_cells = group.cells[~is_case]
        if min(len(case_cells), len(reference_cells)) < min_cells:
            too_small[group.name] = f"{len(case_cells)} and {len(reference_cells)}"
            groups.append(replace(group, skipped=True))
            continue
        case_cells = subsample(case_cells, max_cells, selection.seed, case_name)
        reference_cells = subsample(reference_cells, max_cells, selection.seed, reference_name)
        cells = np.union1d(case_cells, reference_cells)
        groups.append(
            replace(group, cells=cells, strata=make_cell_strata(selection.adata, selection.covariates, cells))
        )

    needed = f"`min_cells={min_cells}` cells in each of {listing(conditions.names)}"
    if all(group.skipped for group in groups):
        small_groups = listing((f"{name} ({sizes})" for name, sizes in too_small.items()), _MOST_GROUPS_LISTED)
        raise ValueError(f"No group has {needed}: {small_groups}. Lower `min_cells`, or merge groups.")
    selection.report(in_groups("skipped", too_small, f"Skipped, without {needed}: {{groups}}."))
    return replace(selection.with_params(min_cells=min_cells, max_cells=max_cells), groups=tuple(groups))


def design_groups(
    selection: Selection, conditions: Conditions, *, skips_mirrors: bool
) -> tuple[Selection, dict[str, Design]]:
    """Return the selection with the groups whose labels cannot be permuted skipped, and the others' designs by name.

    With `skips_mirrors`, a design lists only one of two labellings that are each other's opposite.
    """
    designs = {}
    reasons = {}
    for group in selection.kept_groups:
        try:
            designs[group.name] = replace(_design_of(group, conditions), skips_mirrors=skips_mirrors)
        except Untestable as reason:
            reasons[group.name] = str(reason)
    selection = without_untestable(selection, reasons)
    selection.report(_check_power(designs, selection.params["n_perms"], by_sample=conditions.sample is not None))
    return selection, designs


def _design_of(group: Group, conditions: Conditions) -> Design:
    """Return a group's design, by sample if samples were named. Raises `Untestable` if it has one labelling only."""
    is_case = conditions.is_case[group.cells]
    if conditions.sample is not None:
        donor = None if conditions.donor is None else conditions.donor[group.cells]
        design = Design.for_samples(is_case, conditions.sample[group.cells], donor)
        if design.n_labellings() == 1:
            raise Untestable("no level of `pair_key` holds both conditions in it; pass that column as `sample_key`")
        return design

    design = Design.for_cells(is_case, group.strata)
    if design.n_labellings() == 1:
        raise Untestable(
            "no stratum of `adjust_for` holds both conditions, so no label can be permuted; pass `sample_key` to "
            "permute whole samples, or drop the column that parts them"
        )
    return design


def _check_power(designs: Mapping[str, Design], n_perms: int, *, by_sample: bool) -> list[Finding]:
    """Return findings for the groups whose labels can hardly be permuted, whatever their data."""
    findings = []
    if not by_sample:
        findings += in_groups(
            "power",
            [name for name, design in designs.items() if design.swapped_share() < _LEAST_SWAPPED_SHARE],
            "In {groups} the conditions share few strata of `adjust_for`, so the test has little power. Pass "
            "`sample_key`, or fewer columns.",
        )
    smallest_pvals = {name: design.smallest_pvalue(n_perms) for name, design in designs.items()}
    cause = "Too few samples" if by_sample and n_perms >= _FEWEST_PERMS else "Too few permutations"
    return findings + in_groups(
        "power",
        {name: f"p >= {pval:.3g}" for name, pval in smallest_pvals.items() if pval > _USUAL_LEVEL},
        f"{cause} for a p-value of {_USUAL_LEVEL}, whatever the data. The smallest possible: {{groups}}.",
    )


def without_untestable(selection: Selection, reasons: Mapping[str, str]) -> Selection:
    """Return the selection with the groups in `reasons` skipped. Warns once, or raises an error if none is left."""
    groups = []
    for group in selection.groups:
        groups.append(replace(group, skipped=True, reason=reasons[group.name]) if group.name in reasons else group)
    selection.report(check_untestable(list(reasons.items()), any_left=any(not group.skipped for group in groups)))
    return replace(selection, groups=tuple(groups))


def check_untestable(reasons: list[tuple[str, str]], any_left: bool) -> list[Finding]:
    """Return a finding for each group, with a reason, that cannot be tested. Unless `any_left`, raise an error."""
    groups_by_reason: dict[str, list[str]] = {}
    for name, reason in reasons:
        groups_by_reason.setdefault(reason, []).append(name)
    causes = " ".join(f"{listing(names)}: {reason}." for reason, names in groups_by_reason.items())
    if not any_left:
        raise ValueError(f"No group can be tested. {causes}")
    warning = f"Skipped, since they cannot be tested. {causes}"
    return [
        Finding(name, "skipped", f"Skipped, since it cannot be tested: {reason}.", warning) for name, reason in reasons
    ]
