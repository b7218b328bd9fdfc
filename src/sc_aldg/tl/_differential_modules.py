"""`tl.differential_modules`: test whether a condition changes modules."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata.cluster.tasks import work_on_groups
from .._anndata.log import Log
from .._anndata.read.counts import CountsReader
from .._anndata.read.foreign import read_leaked
from .._anndata.read.modules import (
    read_group_for_activity,
    read_group_in_conditions,
    read_modules_to_test,
    with_own_genes,
)
from .._anndata.reopen import reopen_counts, reopen_run, values_changed_error
from .._anndata.select.cells import Group
from .._anndata.select.conditions import report_untestable
from .._anndata.select.samples import SampleContrast, Samples, read_sample_contrasts
from .._anndata.select.selection import Selection
from .._anndata.store.modules import put_module_changes, read_module_record
from .._anndata.store.writer import Draft
from .._anndata.threads import resolve_n_jobs
from .._differential.comparison import Untestable
from .._messages import check_count, listing
from .._modules.activity import sample_activities
from .._modules.changes import (
    CORRELATION,
    LOG2,
    STANDARD_DEVIATIONS,
    Measure,
    ModuleChanges,
    check_testable,
    combine_changes,
    fit_changes,
    sample_cohesions,
)
from .._modules.module import Members, Module, all_genes
from .._run.runner import Runner, open_runner
from .._run.seeds import base_seed, gene_seeds
from .._typing import Array, Label, Labels, Seed

if TYPE_CHECKING:
    from distributed import Client


class _Comparison(NamedTuple):
    """One case, or one trait, in one group."""

    case: str
    samples: Samples
    is_case: Array | None  # by cell of the AnnData; None for a trait


def differential_modules(
    adata: AnnData,
    condition: str,
    *,
    reference: Label | None = None,
    case: Labels | None = None,
    sample_key: str,
    pair_key: str | None = None,
    covariates: str | Iterable[str] | None = None,
    key: str = "aldg",
    groups: Labels | None = None,
    min_cells: int = 10,
    rng: Seed = 0,
    n_jobs: int | None = None,
    client: "Client | None" = None,
    copy: bool = False,
) -> AnnData | None:
    """Test whether a condition changes each module's activity, and its cohesion, with samples as the units.

    Activity is how high the module's genes are. Cohesion is how tightly they go together, once depths and means are
    matched. A module is tested in its own group, and a projected one in every group.

    Parameters
    ----------
    adata
        Holds the results of :func:`modules` or :func:`project_modules`, and still the same cells and values.
    condition
        A column of ``obs``. With no ``reference``, a numeric one is a trait such as age, and only activity is tested.
        Two codes, such as 0 and 1, are labels.
    reference, case
        Labels of ``condition``. By default the first is the reference, and every other is tested against it.
    sample_key
        A column of ``obs`` that names the samples. A sample with cells in both conditions counts as a pair.
    pair_key
        A column of ``obs``, such as the donor, that pairs samples.
    covariates
        Columns of ``obs`` with one value for each sample, such as sex or batch, that the linear model adjusts for.
        Codes such as batch numbers are labels, and an age is a number; the log says how each was read.
    key
        The key of the modules. A rerun replaces the former test.
    groups
        Test only in these groups.
    min_cells
        A sample with fewer cells in a group is left out there.
    rng, n_jobs, client, copy
        As in :func:`coexpression`.

    Returns
    -------
    A copy if ``copy``, else None. Either way ``uns["<key>"]["differential_modules"]`` is set, with each sample's
    numbers; read the tests with :func:`sc_aldg.get.differential_modules`.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(600, n_cell_types=1, mean_count=10)
    >>> sc_aldg.tl.project_modules(adata, {"gained": ["COND1", "COND2", "COND3", "COND4"]})
    >>> sc_aldg.tl.differential_modules(adata, "condition", reference="ctrl", sample_key="donor", key="projected")
    >>> sc_aldg.get.differential_modules(adata, key="projected").query("pval_adj < 0.05")["measure"].tolist()
    ['cohesion']
    """
    # Check
    check_count("min_cells", min_cells, 3)
    record = read_module_record(adata, key, check_cells=False)
    seed = base_seed(rng)
    contrasts = read_sample_contrasts(
        adata,
        condition,
        reference=reference,
        case=case,
        sample_key=sample_key,
        pair_key=pair_key,
        covariates=covariates,
    )
    to_test = read_modules_to_test(record, groups)
    draft = Draft(adata, key, copy, "differential_modules", record.uns)

    # Compute
    log = Log(f"the changes of {len(to_test.modules):,} modules with {condition!r}")
    for reading in contrasts[0].readings:
        log.note(reading)
    with open_runner(resolve_n_jobs(n_jobs, client), client, "differential modules") as runner:
        selection = reopen_run(record, all_genes(to_test.modules), list(to_test.by_group), runner=runner)
        reader = reopen_counts(record, selection)
        if reader is None:
            raise values_changed_error(record)
        log.note_foreign(selection)
        changes = _test_groups(
            selection, reader, to_test.by_group, contrasts, min_cells=min_cells, seed=seed, runner=runner
        )
    _log_untested(changes, log)

    # Store
    put_module_changes(draft, changes, contrasts, min_cells, seed)
    return log.finish(draft, copy)


def _log_untested(changes: ModuleChanges, log: Log) -> None:
    """Log the modules whose activity could not be tested somewhere."""
    keys = ["group", "module", "case"]
    tested = changes.tests.loc[changes.tests["measure"] == "activity", keys]
    untested = pd.concat([changes.samples[keys].drop_duplicates(), tested]).drop_duplicates(keep=False)
    if len(untested):
        names = listing(untested["module"] + " in " + untested["group"])
        log.note(f"too few counts to test the activity of {names}")


def _test_groups(
    selection: Selection,
    reader: CountsReader,
    modules_by_group: Mapping[str, list[Module]],
    contrasts: list[SampleContrast],
    *,
    min_cells: int,
    seed: int,
    runner: Runner,
) -> ModuleChanges:
    """Return the tests of every contrast in every group. Warn of those that cannot be made, and refuse if none can."""
    modules_to_test = {}
    comparisons: dict[str, list[_Comparison]] = {}
    reasons_to_skip = {}
    for group in selection.kept_groups:
        modules = with_own_genes(selection, group, modules_by_group[group.name])
        modules_to_test[group.name] = [module for module in modules if len(module.genes) > 1]
        if not modules_to_test[group.name]:
            reasons_to_skip[group.name] = "its modules' genes are other cells' RNA"
            continue
        for contrast in contrasts:
            try:
                samples = contrast.samples(group.cells, min_cells)
                check_testable(samples.model)
            except Untestable as reason:
                reasons_to_skip[f"{group.name}, {contrast.case}"] = str(reason)
                continue
            is_case = None if contrast.is_trait else contrast.is_case
            comparisons.setdefault(group.name, []).append(_Comparison(contrast.case, samples, is_case))
    report_untestable(reasons_to_skip, any_left=bool(comparisons))

    testable = replace(selection, groups=tuple(group for group in selection.groups if group.name in comparisons))
    finished = work_on_groups(
        _pass_reader,
        _test_group,
        testable,
        reader,
        runner,
        arguments=lambda group: (modules_to_test[group.name], comparisons[group.name], seed),
    )
    by_group = {group.name: changes for group, changes in finished}
    return combine_changes([changes for name in comparisons for changes in by_group[name]])


def _pass_reader(selection: Selection, reader: CountsReader) -> Iterator[CountsReader]:
    """Yield the reader for each kept group. Nothing is read ahead, since each comparison has cells of its own."""
    return (reader for _ in selection.kept_groups)


def _test_group(
    selection: Selection,
    group: Group,
    reader: CountsReader,
    runner: Runner,
    modules: list[Module],
    comparisons: list[_Comparison],
    seed: int,
) -> list[ModuleChanges]:
    """Return the tests of each comparison in one group."""
    all_changes = []
    for case, samples, is_case in comparisons:
        measures = _measure_samples(
            selection,
            reader,
            group,
            modules,
            is_case=is_case,
            samples=samples,
            seed=seed,
            runner=runner.part(1 / len(comparisons)),
        )
        module_rows = pd.DataFrame({"group": group.name, "module": [module.name for module in modules], "case": case})
        all_changes.append(fit_changes(measures, samples.model, module_rows, samples.table))
    return all_changes


def _measure_samples(
    selection: Selection,
    reader: CountsReader,
    group: Group,
    modules: list[Module],
    *,
    is_case: Array | None,
    samples: Samples,
    seed: int,
    runner: Runner,
) -> dict[str, Measure]:
    """Return one group's measures by name: "activity", and except for a trait "cohesion"."""
    genes = all_genes(modules)
    group = replace(group, cells=samples.cells, genes=genes)
    members = [Members(np.searchsorted(genes, module.genes), module.is_trendless) for module in modules]

    measured = read_group_for_activity(selection, reader, group).measured
    leaked = read_leaked(reader, selection, group, measured)
    activities = sample_activities(measured, members, samples.design.unit_of_cell, leaked)
    measures = {"activity": Measure(activities, LOG2 if measured.are_counts else STANDARD_DEVIATIONS)}
    if is_case is not None:  # matching depths and means takes two conditions
        counts = read_group_in_conditions(selection, reader, group, is_case)
        seeds = gene_seeds(seed, selection.for_group(group).gene_names)
        measures["cohesion"] = Measure(sample_cohesions(counts, members, samples.design, seeds, runner), CORRELATION)
    return measures
