"""The computing step of `tl.differential_modules`: measure the modules in each sample, and compare the samples."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._anndata.checks.findings import Finding, in_groups
from .._anndata.cluster.tasks import ByGroup
from .._anndata.read.group_data import GroupData
from .._anndata.select.selection import Selection
from .._anndata.store.module_cells import CalledCells
from .._counts.foreign import Leaked
from .._counts.measured import Measured
from .._differential.comparison import Untestable
from .._modules.activity import sample_activities
from .._modules.changes import (
    CORRELATION,
    LOG2,
    SHARE,
    STANDARD_DEVIATIONS,
    Measure,
    ModuleChanges,
    check_testable,
    combine_changes,
    fit_changes,
    sample_cohesions,
)
from .._modules.module import Members, Module, all_genes
from .._run.runner import Runner
from .._run.seeds import gene_seeds
from .._typing import Array
from ._conditions import check_untestable
from ._module_steps import usable_modules
from ._sample_contrasts import SampleContrast, Samples

_UNEVEN_DEPTH = 1.5  # the ratio of two conditions' median depths at which shares of called cells are in doubt


class _Comparison(NamedTuple):
    """One case, or one trait, in one group."""

    case: str
    samples: Samples
    is_case: Array | None  # by cell of the AnnData; None for a trait


def changes_in_groups(
    selection: Selection,
    modules_by_group: Mapping[str, list[Module]],
    called: list[CalledCells],
    contrasts: list[SampleContrast],
    min_cells: int,
    seed: int,
    runner: Runner,
) -> ModuleChanges:
    """Return the tests of every contrast in every group. Warn of those that cannot be made, and refuse if none can."""
    modules = ByGroup()
    comparisons = ByGroup()
    reasons_to_skip = []
    for group in selection:
        modules[group.name] = usable_modules(modules_by_group[group.name], group.is_usable)
        if not modules[group.name]:
            reasons_to_skip.append((group.name, "its modules' genes are other cells' RNA"))
            continue
        for contrast in contrasts:
            try:
                samples = contrast.samples(group.cells, min_cells)
                check_testable(samples.model)
            except Untestable as reason:
                reasons_to_skip.append((group.name, f"for {contrast.case!r}, {reason}"))
                continue
            is_case = None if contrast.is_trait else contrast.is_case
            comparisons.setdefault(group.name, []).append(_Comparison(contrast.case, samples, is_case))
    selection.report(check_untestable(reasons_to_skip, any_left=bool(comparisons)))

    called_cells = ByGroup({name: {} for name in selection.names})
    for each in called:
        called_cells.get(each.group, {})[each.module] = each.cells
    tested = selection.only(comparisons)
    selection.report(_check_depths(tested.only(name for name in comparisons if called_cells[name]), comparisons))

    by_group = tested.map(
        _test_group, runner, modules=modules, called_cells=called_cells, comparisons=comparisons, seed=seed
    )
    return combine_changes([changes for group_changes in by_group.values() for changes in group_changes])


def _check_depths(selection: Selection, comparisons: Mapping[str, list[_Comparison]]) -> list[Finding]:
    """Return a finding for each group in which a case was sequenced far deeper than the reference, or the reverse."""
    uneven = [group.name for group in selection if any(_is_uneven(group, each) for each in comparisons[group.name])]
    problem = (
        f"In {{groups}} one condition has over {_UNEVEN_DEPTH} times the other's counts per cell. Deep cells are "
        "called more easily, so a change in `share` may be one of depth. Even it out with `sc.pp.downsample_counts`."
    )
    return in_groups("uneven_depth", uneven, problem)


def _is_uneven(group: GroupData, comparison: _Comparison) -> bool:
    """Return whether the median depths of a comparison's two conditions are far apart. A trait has no such two."""
    if comparison.is_case is None:
        return False
    totals = group.reader.totals(comparison.samples.cells)
    if totals is None:
        return False
    in_case = comparison.is_case[comparison.samples.cells]
    depths = (np.median(totals[in_case]), np.median(totals[~in_case]))
    return bool(max(depths) > _UNEVEN_DEPTH * min(depths))


def _test_group(
    group: GroupData,
    modules: list[Module],
    called_cells: Mapping[str, Array],
    comparisons: list[_Comparison],
    seed: int,
) -> list[ModuleChanges]:
    """Return the tests of each comparison in one group. `called_cells` has positions in `obs`, by module."""
    genes = all_genes(modules)
    members = [Members(np.searchsorted(genes, module.genes), module.is_trendless) for module in modules]
    group = replace(group, genes=genes, runner=group.runner.part(1 / len(comparisons)))

    all_changes = []
    for case, samples, is_case in comparisons:
        in_samples = group.with_cells(samples.cells)
        measures = {"activity": _activities(in_samples, members, samples)}
        if is_case is not None:  # matching depths and means takes two conditions
            counts = in_samples.network_in_conditions(is_case)
            seeds = gene_seeds(seed, group.values.names[genes])
            cohesions = sample_cohesions(counts, members, samples.design, seeds, group.runner)
            measures["cohesion"] = Measure(cohesions, CORRELATION)
        if called_cells:
            measures["share"] = _shares([called_cells[module.name] for module in modules], samples)
        module_rows = pd.DataFrame({"group": group.name, "module": [module.name for module in modules], "case": case})
        all_changes.append(fit_changes(measures, samples.model, module_rows, samples.table))
    return all_changes


def _activities(group: GroupData, members: list[Members], samples: Samples) -> Measure:
    """Return each module's activity in each sample."""
    # With nothing adjusted for, the genes that a condition moves seem to vary by themselves, and so count little
    # towards the cells' size
    measured = replace(group, obs=group.obs[[]]).network.measured
    activities = sample_activities(measured, members, samples.design.unit_of_cell, _leaked(group, measured))
    return Measure(activities, LOG2 if measured.are_counts else STANDARD_DEVIATIONS)


def _shares(called_cells: list[Array], samples: Samples) -> Measure:
    """Return the share of each sample's cells that each module is on in."""
    sample_of_cell = samples.design.unit_of_cell
    n_called = [np.bincount(sample_of_cell, np.isin(samples.cells, cells)) for cells in called_cells]
    return Measure(np.transpose(n_called / np.bincount(sample_of_cell)), SHARE)


def _leaked(group: GroupData, measured: Measured) -> Leaked | None:
    """Return other cells' RNA in a group with these `measured` genes and sizes, or None if none is to be removed."""
    if group.foreign is None or not measured.are_counts:
        return None
    foreign_genes = group.foreign.foreign_genes(group.name)
    if not len(foreign_genes):
        return None
    sources = np.unique(group.foreign.genes.source_of_gene[group.name][foreign_genes])
    profiles = group.foreign.profiles[sources].astype(float)
    return Leaked(
        foreign_counts=group.reader.counts_in(group.cells, group.reader.columns(foreign_genes)),
        foreign_profiles=profiles[:, foreign_genes],
        chosen_profiles=profiles[:, group.genes],
        size_per_count=_size_per_count(group, measured, profiles, foreign_genes),
    )


def _size_per_count(group: GroupData, measured: Measured, profiles: Array, foreign_genes: Array) -> Array:
    """Return what one count of each source adds to a size: sum(weight x profile) over the genes that are not foreign.

    `profiles` is sources x genes of `var`. If the size is no sum of genes, this cannot be told, and is taken as 0.
    """
    if measured.weights is None:
        return np.zeros(len(profiles))
    own_genes = np.setdiff1d(np.flatnonzero(profiles.any(axis=0)), foreign_genes)
    own_profiles = profiles[:, own_genes]
    weights = measured.weights[group.reader.columns(own_genes)]
    # The matrix may have more genes than `var`. They are taken to weigh as much as these do on average.
    mean_weight = own_profiles @ weights / np.maximum(own_profiles.sum(axis=1), 1e-300)
    return np.asarray(mean_weight * (1 - profiles[:, foreign_genes].sum(axis=1)))
