"""`tl.module_cells`: call the cells in which each module is on."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata.checks.findings import Finding
from .._anndata.cluster.tasks import ByGroup
from .._anndata.log import Log
from .._anndata.read.cell_blocks import plain_sizes, strata_beside_size
from .._anndata.read.group_data import GroupData
from .._anndata.reopen import reopen_counts, reopen_groups
from .._anndata.select.donors import find_donor_key
from .._anndata.select.selection import Selection
from .._anndata.store.module_cells import CalledCells, put_called_cells
from .._anndata.store.modules import is_projected, is_rare, modules_in_each_group, read_module_record
from .._anndata.store.writer import Draft
from .._anndata.threads import resolve_n_jobs
from .._counts.surprise import CellBlock
from .._messages import check_number, listing
from .._modules.calling import MOST_GENES, Calls, call_cells
from .._modules.module import Module, all_genes
from .._run.runner import Job, open_runner
from .._typing import Array, Labels
from ._module_steps import usable_modules

if TYPE_CHECKING:
    from distributed import Client

_HIGHER_WHEN_OFF = 10  # a set's counts in one group's uncalled cells over another's, at which it is on in the first


def module_cells(
    adata: AnnData,
    *,
    key: str = "aldg",
    fdr: float = 0.05,
    adjust_rates: bool = False,
    donor_key: str | None = None,
    groups: Labels | None = None,
    n_jobs: int | None = None,
    client: "Client | None" = None,
    copy: bool = False,
) -> AnnData | None:
    """Call the cells in which each module is on, at a false discovery rate, in place of a cut on its score.

    A cell is on if the module's counts are clearly above those of the group's cells that have least. So a graded
    programme gets its top end, and one that is on in nearly all cells is missed. A module is called in its own group,
    and a projected one in every group. This is our extension of the paper; see :doc:`/reference/rare`.

    Parameters
    ----------
    adata
        Holds the results of :func:`modules` or :func:`project_modules`, and still the same cells and counts.
    key
        The key of the modules. A rerun replaces the calls, and removes the tests of :func:`differential_modules`.
    fdr
        The false discovery rate among the called cells of each module and group.
    adjust_rates
        Set a cell only against those that share its labels in the run's ``adjust_for``. Use it against batch effects.
        Leave it off to compare shares between samples, since a sample that is mostly on then hides itself.
    donor_key
        As in :func:`rare_modules`.
    groups
        Call only in these groups.
    n_jobs, client, copy
        As in :func:`coexpression`.

    Returns
    -------
    A copy if ``copy``, else None. Either way ``obsm["<key>_module_cells"]`` and ``uns["<key>"]["module_cells"]`` are
    set; read them with :func:`sc_aldg.get.module_cells` and :func:`sc_aldg.get.module_summary`.

    Examples
    --------
    >>> import sc_aldg
    >>> import scanpy as sc
    >>> adata = sc.datasets.pbmc68k_reduced().raw.to_adata()
    >>> sc_aldg.tl.project_modules(adata, {"B": ["CD79A", "CD79B", "MS4A1", "BANK1", "MZB1"]})
    >>> sc_aldg.tl.module_cells(adata, key="projected")
    >>> cells = sc_aldg.get.module_cells(adata, key="projected")["cell"]
    >>> adata.obs.loc[cells, "bulk_labels"].mode().tolist()
    ['CD19+ B']
    """
    # Check
    check_number("fdr", fdr, 0, 1, above=True)
    record = read_module_record(adata, key, check_cells=False)
    if is_rare(record):
        raise ValueError(
            f"The modules of {key!r} have their cells already; see `get.module_cells`. To call them in other cells, "
            f"pass `get.modules(adata, key={key!r})` to `tl.project_modules`."
        )
    if adjust_rates and not record.params["adjust_for"]:
        raise ValueError(f"`adjust_rates` uses the run's `adjust_for`, and {key!r} has none. Leave it out.")
    modules_by_group = modules_in_each_group(record, groups)
    draft = Draft(adata, key, copy, "module_cells", record.uns)

    with open_runner(resolve_n_jobs(n_jobs, client), client, "module cells") as runner:
        genes = all_genes([module for modules in modules_by_group.values() for module in modules])
        selection = reopen_counts(record, reopen_groups(record, list(modules_by_group), genes, runner))
        if not selection.reader.source.has_counts:
            raise ValueError(
                f"Calling cells asks how surprising each count is, and {key!r} was run without counts. Keep them in "
                '`layers["counts"]`, and run it again.'
            )
        donor_key = find_donor_key(selection, donor_key)

        # Compute
        log = Log(f"the cells of the modules of {key!r}", selection)
        calls_by_group = selection.keeping_counts().map(
            _call_in_group,
            runner,
            modules=ByGroup(modules_by_group),
            by_name=selection.name_orders(),
            adjust_rates=adjust_rates,
            fdr=fdr,
        )
    # Most modules of a network are graded, so for them this is only listed
    selection.report(_check_settled(selection, calls_by_group, warns=is_projected(record)))
    if is_projected(record):
        selection.report(_check_whole_groups(selection, calls_by_group))

    # Store
    called = []
    for group in selection.kept_groups:
        for name, calls in calls_by_group[group.name].items():
            called.append(CalledCells(group.name, name, group.cells[calls.cells], calls.cell_evidence, calls.evidence))
    draft.drop_step("differential_modules")
    put_called_cells(draft, called, {"fdr": float(fdr), "adjust_rates": bool(adjust_rates), "donor_key": donor_key})
    return draft.commit(selection.findings, log)


def _call_in_group(
    group: GroupData, modules: list[Module], by_name: Array, adjust_rates: bool, fdr: float
) -> dict[str, Calls]:
    """Return the calls of each module that has two genes of the group's own, by name."""
    modules = usable_modules(modules, group.is_usable)
    size = plain_sizes(group, by_name)
    stratum = strata_beside_size(group) if adjust_rates else np.zeros(len(size), np.int64)
    genes = all_genes(modules)
    counts = group.reader.counts_in(group.cells, group.reader.columns(genes))
    sums = np.ravel(counts.sum(axis=0))

    def jobs() -> Iterator[Job]:
        for module in modules:
            columns = np.searchsorted(genes, module.genes)
            # A found module's best genes come first. A projected set has no order, so take those with most counts.
            if not module.has_hubs:
                columns = columns[np.lexsort((group.values.names[module.genes].astype(str), -sums[columns]))]
            block = CellBlock(counts[:, columns[:MOST_GENES]].tocsr(), size, stratum)
            yield Job((block, fdr), label=module.name, fraction=1 / len(modules))

    calls = dict(group.runner.run(call_cells, jobs()))
    return {module.name: calls[module.name] for module in modules}


def _check_settled(selection: Selection, calls_by_group: dict[str, dict[str, Calls]], warns: bool) -> list[Finding]:
    """Return a finding for each group with modules whose calls did not settle."""
    unsettled = {}
    for group, calls in calls_by_group.items():
        unsettled[group] = [name for name in calls if not calls[name].is_settled]
    problem = (
        "The cells in which {modules} is off could not be told. The programme is graded, or on in most "
        "cells, and at most its top end was called. Use its cell score, or add cells in which it is off."
    )
    return _findings_on_modules(selection, "unsettled", unsettled, problem, warns)


def _check_whole_groups(selection: Selection, calls_by_group: dict[str, dict[str, Calls]]) -> list[Finding]:
    """Return a finding for each group in which a set is on throughout, as a type's markers are, and so not called."""
    # Groups x modules, with NaN where a module's genes are foreign
    when_off = pd.DataFrame(
        [{name: each.counts_when_off for name, each in calls.items()} for calls in calls_by_group.values()],
        index=list(calls_by_group),
    )
    is_high = (when_off > _HIGHER_WHEN_OFF * when_off.min()) & (when_off > 1)
    high = {str(group): list(when_off.columns[row]) for group, row in is_high.iterrows() if row.any()}
    problem = (
        "{modules} is high even in the cells that were not called, since a cell is only set against its "
        "own group. To call a type's markers, run `tl.project_modules` without `groupby`."
    )
    return _findings_on_modules(selection, "on_throughout", high, problem, warns=True)


def _findings_on_modules(
    selection: Selection, check: str, modules_by_group: dict[str, list[str]], problem: str, warns: bool
) -> list[Finding]:
    """Return a finding for each group that has modules, all with one warning. Their names fill in `{modules}`."""
    titles = []
    for group, names in modules_by_group.items():
        titles += [name if selection.params["groupby"] is None else f"{name} in {group}" for name in names]
    warning = problem.format(modules=listing(titles)) if warns else ""
    return [
        Finding(group, check, problem.format(modules=listing(names)), warning)
        for group, names in modules_by_group.items()
        if names
    ]
