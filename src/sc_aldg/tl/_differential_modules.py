"""`tl.differential_modules`: test whether a condition changes modules."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import pandas as pd
from anndata import AnnData

from .._anndata.log import Log
from .._anndata.reopen import reopen_counts, reopen_groups
from .._anndata.store.module_cells import has_called_cells, stored_called_cells
from .._anndata.store.modules import modules_in_each_group, read_module_record
from .._anndata.store.writer import Draft
from .._anndata.threads import resolve_n_jobs
from .._messages import check_count, listing
from .._modules.changes import ModuleChanges
from .._modules.module import all_genes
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

    Where cells were called, by :func:`module_cells` or :func:`rare_modules`, their share is tested too. If the
    activity rises and the share does not, the same cells respond more.

    Parameters
    ----------
    adata
        Holds the results of :func:`modules`, :func:`project_modules` or :func:`rare_modules`, and still the same cells
        and values.
    condition
        A column of ``obs``. With no ``reference``, a numeric one is a trait such as age, and cohesion is not tested.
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
    modules_by_group = modules_in_each_group(record, groups)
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
        called = stored_called_cells(record) if has_called_cells(record) else []
        changes = changes_in_groups(selection, modules_by_group, called, contrasts, min_cells, seed, runner)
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


def _log_untested(changes: ModuleChanges, log: Log) -> None:
    """Log the modules whose activity could not be tested somewhere."""
    keys = ["group", "module", "case"]
    tested = changes.tests.loc[changes.tests["measure"] == "activity", keys]
    untested = pd.concat([changes.samples[keys].drop_duplicates(), tested]).drop_duplicates(keep=False)
    if len(untested):
        names = listing(untested["module"] + " in " + untested["group"])
        log.note(f"too few counts to test the activity of {names}")
