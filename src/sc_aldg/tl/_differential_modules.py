"""`tl.differential_modules`: test whether a condition changes modules."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import pandas as pd
from anndata import AnnData

from .._anndata.log import Log
from .._anndata.reopen import reopen_counts, reopen_groups
from .._anndata.store.modules import is_projected, module_titles, read_module_record, stored_modules
from .._anndata.store.record import Record
from .._anndata.store.writer import Draft
from .._anndata.threads import resolve_n_jobs
from .._messages import check_count, listing
from .._modules.changes import ModuleChanges
from .._modules.module import Module, all_genes
from .._run.runner import open_runner
from .._run.seeds import base_seed
from .._typing import Label, Labels, Seed
from ._module_changes import changes_in_groups
from ._sample_contrasts import read_sample_contrasts

if TYPE_CHECKING:
    from distributed import Client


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
    modules_by_group = _modules_to_test(record, groups)
    draft = Draft(adata, key, copy, "differential_modules", record.uns)

    with open_runner(resolve_n_jobs(n_jobs, client), client, "differential modules") as runner:
        genes = all_genes([module for modules in modules_by_group.values() for module in modules])
        selection = reopen_counts(record, reopen_groups(record, list(modules_by_group), genes, runner))
        for contrast in contrasts:
            for cause, is_left_out in contrast.left_out.items():
                selection.report_left_out(is_left_out, cause)

        # Compute
        log = Log(f"the changes of the modules of {key!r} with {condition!r}", selection)
        for reading in contrasts[0].readings:
            log.note(reading)
        changes = changes_in_groups(selection, modules_by_group, contrasts, min_cells, seed, runner)
    _log_untested(changes, log)

    # Store
    params = {
        "condition": condition,
        "reference": contrasts[0].reference,  # the contrasts differ only in their case
        "sample_key": sample_key,
        "pair_key": pair_key,
        "covariates": contrasts[0].columns.covariates or None,
        "min_cells": min_cells,
        "rng": seed,
    }
    draft.record["differential_modules"] = {"params": params, "tests": changes.tests, "samples": changes.samples}
    return draft.commit(selection.findings, log)


def _modules_to_test(record: Record, groups: Labels | None) -> dict[str, list[Module]]:
    """Return the modules of each group that has any: a found module in its own group, and a projected one in all."""
    group_names = record.group_names(groups)
    if is_projected(record):
        modules = stored_modules(record)
        # Modules of several origins meet in one group, so their names must tell them apart
        titles = module_titles(record, modules)
        modules = [module._replace(name=title) for module, title in zip(modules, titles, strict=True)]
    else:
        modules = stored_modules(record, None if groups is None else group_names)
    modules = [module for module in modules if len(module.genes) > 1]  # genes may have been dropped since
    if not modules:
        raise ValueError(f"{record.key!r} has no module to test. It may take more cells, or `n_top_genes=2000`.")

    by_group = {}
    for group in group_names:
        group_modules = [module for module in modules if is_projected(record) or module.group == group]
        if group_modules:
            by_group[group] = group_modules
    return by_group


def _log_untested(changes: ModuleChanges, log: Log) -> None:
    """Log the modules whose activity could not be tested somewhere."""
    keys = ["group", "module", "case"]
    tested = changes.tests.loc[changes.tests["measure"] == "activity", keys]
    untested = pd.concat([changes.samples[keys].drop_duplicates(), tested]).drop_duplicates(keep=False)
    if len(untested):
        names = listing(untested["module"] + " in " + untested["group"])
        log.note(f"too few counts to test the activity of {names}")
