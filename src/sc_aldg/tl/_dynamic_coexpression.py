"""`tl.dynamic_coexpression`: which ties form and break along a trajectory."""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from .._aldg.methods.registry import as_params
from .._anndata.checks.budget import budget_groups
from .._anndata.checks.foreign_check import check_foreign_rna
from .._anndata.checks.gate import admit
from .._anndata.checks.time_checks import warn_of_crowded_time, warn_of_uneven_samples
from .._anndata.cluster.tasks import work_on_groups
from .._anndata.foreign import with_foreign_rna, without_foreign_genes
from .._anndata.informative import with_informative_genes
from .._anndata.log import Log
from .._anndata.read.counts import CountsReader
from .._anndata.read.trajectory import GroupCounts, read_group_counts, with_chosen_genes
from .._anndata.read.values import covariates_of, read_groups
from .._anndata.select.cells import Group
from .._anndata.select.selection import Selection, select
from .._anndata.select.times import read_time, without_untimed_groups
from .._anndata.store.foreign import put_foreign_marks, put_foreign_rna
from .._anndata.store.keys import DYNAMIC
from .._anndata.store.trajectory import GroupDynamics, put_dynamics
from .._anndata.store.writer import Draft
from .._anndata.threads import resolve_n_jobs
from .._counts.values import density
from .._messages import check_count, check_number, warn
from .._run.cost import Cost
from .._run.runner import Runner, open_runner
from .._run.seeds import base_seed
from .._strata import is_numeric
from .._trajectory.discovery import dynamic_cost, find_dynamic_edges
from .._trajectory.programmes import find_programmes
from .._typing import Array, Labels, Seed

if TYPE_CHECKING:
    from distributed import Client

_FEWEST_CELLS = 100
_FEWEST_GENES = 20  # in the object; a cell's errors of size and time take two of them
_WHY_COUNTS = "Ties along a trajectory are measured against the noise of counting"


def dynamic_coexpression(
    adata: AnnData,
    time: str,
    groupby: str | None = None,
    *,
    adjust_for: str | Iterable[str] | None = None,
    genes: Iterable[str] | None = None,
    mask_var: str | Array | None = None,
    fdr: float = 0.05,
    key_added: str = "dynamic",
    groups: Labels | None = None,
    gene_symbols: str | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    remove_foreign: bool = True,
    depth: str = "auto",
    min_cells: int = 200,
    max_cells: int | None = None,
    rng: Seed = 0,
    n_jobs: int | None = None,
    client: "Client | None" = None,
    allow_large: bool = False,
    copy: bool = False,
) -> AnnData | None:
    """Find the pairs of genes whose tie forms, breaks or changes along a trajectory.

    Two genes are tied if they go together among cells of the same time. That their means rise and fall together is no
    tie. All pairs are tested, with cells as the units, and it takes thousands of those.

    Parameters
    ----------
    adata
        Counts, or values that were normalised from them, with all genes: in memory, backed, or held in Dask arrays.
    time
        A numeric column of ``obs``: a pseudotime, or a position along an axis of a tissue. Only its order counts. Cells
        with a missing or infinite value are left out.
    groupby
        A column of ``obs`` that names the branches, each of which is analysed on its own. Without it, the cells after a
        fork are a mixture, and the markers of each fate are tied there.
    adjust_for
        Columns of ``obs``, such as the donor, whose effect on the genes' means is taken out.
    genes, mask_var
        The genes to test. By default those of :func:`sc_aldg.pp.informative_genes`, else ``var["highly_variable"]``,
        else the 1,000 that vary most among cells of the same time.
    fdr
        The false discovery rate in each group.
    key_added
        The key of the results. A rerun replaces them whole.
    min_cells
        Smaller groups are skipped. It is at least 100.
    rng
        The seed of ``max_cells``, and of the grouping into programmes.
    groups, gene_symbols, layer, use_raw, remove_foreign, depth, max_cells, n_jobs, client, allow_large, copy
        As in :func:`coexpression`.

    Returns
    -------
    A copy if ``copy``, else None. Either way ``uns["<key>"]`` and entries of ``varp`` are set. Read them with
    :func:`sc_aldg.get.dynamic_summary`, :func:`sc_aldg.get.dynamic_edges` and :func:`sc_aldg.get.edge_curves`.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.trajectory()
    >>> sc_aldg.tl.dynamic_coexpression(adata, "pseudotime")
    >>> sc_aldg.get.dynamic_edges(adata, genes="EARLY1")["pattern"].mode().tolist()
    ['breaks']
    """
    # Check
    check_number("fdr", fdr, 0, 1, above=True)
    check_count("min_cells", min_cells, _FEWEST_CELLS)
    cell_time = read_time(adata, time)
    selection = select(
        adata,
        {**as_params("aldg", rng=base_seed(rng)), "time": time},  # no pairs are scored, but this gives the seed
        groupby=groupby,
        groups=groups,
        genes=genes,
        mask_var=mask_var,
        gene_symbols=gene_symbols,
        layer=layer,
        use_raw=use_raw,
        adjust_for=adjust_for,
        min_cells=min_cells,
        max_cells=max_cells,
        usable=np.isfinite(cell_time),
    )
    _require_enough_genes(adata)
    selection = without_untimed_groups(selection, cell_time)
    selection = with_informative_genes(selection, remove_foreign)
    selection = with_foreign_rna(selection, remove_foreign, keeps_genes=genes is not None)
    selection = without_foreign_genes(selection)
    draft = Draft(adata, key_added, copy)
    draft.start_record(DYNAMIC, selection, fdr=fdr, depth=depth)
    reader, values_note = admit(selection, depth, needs_counts=_WHY_COUNTS)
    samples_note = warn_of_uneven_samples(selection, cell_time)
    time_note = warn_of_crowded_time(selection, cell_time)

    # Compute
    log = Log(f"the ties along {time!r}, with cells as the units")
    log.note_foreign(selection)
    with open_runner(resolve_n_jobs(n_jobs, client), client, "dynamic coexpression") as runner:
        selection, further_genes = with_chosen_genes(selection, reader, cell_time, runner.part(0))
        shares = budget_groups(selection, lambda group: _cost(selection, group), runner.workers, allow_large, copy)
        results, pooled = _follow_groups(
            selection, reader, cell_time, further_genes, fdr=fdr, shares=shares, runner=runner, log=log
        )
    foreign_check = check_foreign_rna(selection, reader, {name: found.edges for name, found in results.items()}, pooled)
    if foreign_check.warning:
        warn(foreign_check.warning)

    # Store
    put_dynamics(draft, selection, results)
    put_foreign_rna(draft, selection.foreign)
    put_foreign_marks(draft, foreign_check.marks)
    draft.record["network"] = {"values": reader.source.used.name}
    notes = [note for note in (values_note, samples_note, time_note, foreign_check.warning) if note]
    if notes:
        draft.record["network"]["note"] = " ".join(notes)
    return log.finish(draft, copy)


def _require_enough_genes(adata: AnnData) -> None:
    """Refuse an object whose genes are too few to tell a cell's own errors from their ties."""
    if adata.n_vars < _FEWEST_GENES:
        raise ValueError(
            f"An error in a cell's time is measured on many genes, and the object has {adata.n_vars}. Keep all genes "
            f"in it, or at least {_FEWEST_GENES}, and name those to test with `genes=`."
        )


def _cost(selection: Selection, group: Group) -> Cost:
    """Return the rough time and memory of one group."""
    covariates = covariates_of(selection, group)
    n_levels = 0
    if covariates is not None:
        n_levels = sum(column.nunique() for _, column in covariates.items() if not is_numeric(column))
    n_genes = len(selection.genes_by_group[group.name])
    return dynamic_cost(len(group.cells), n_genes, n_levels, density(selection.probed_sample))


def _follow_groups(
    selection: Selection,
    reader: CountsReader,
    time: Array,
    further_genes: Mapping[str, Array],
    *,
    fdr: float,
    shares: Mapping[str, float],
    runner: Runner,
    log: Log,
) -> tuple[dict[str, GroupDynamics], dict[str, Array]]:
    """Return each kept group's results, and its pooled counts. `shares` are the groups' shares of the progress."""
    read = partial(_read_groups, time=time, further_genes=further_genes)
    finished = work_on_groups(
        read, _follow_group, selection, reader, runner, arguments=lambda group: (fdr,), shares=shares, has_tiles=True
    )
    results = {}
    pooled = {}
    for group, (dynamics, pooled_counts) in finished:
        results[group.name] = dynamics
        pooled[group.name] = pooled_counts
        log.note(
            f"{group.name}: {len(group.cells):,} cells, {len(dynamics.checksums):,} genes, "
            f"{len(dynamics.edges.first):,} changing edges in {len(dynamics.programmes.curves)} programmes"
        )
    return {group.name: results[group.name] for group in selection.kept_groups}, pooled


def _read_groups(
    selection: Selection, reader: CountsReader, time: Array, further_genes: Mapping[str, Array]
) -> Iterator[tuple[GroupCounts, Array]]:
    """Yield each kept group's counts, and the checksums of its given values."""
    # Reading the given values also refuses any that are not finite
    checksums = {group.name: expression.checksums() for group, expression in read_groups(selection)}
    for group, group_reader in zip(selection.kept_groups, reader.for_groups(selection.kept_groups), strict=True):
        genes = np.concatenate([selection.genes_by_group[group.name], further_genes[group.name]])
        yield read_group_counts(selection, group_reader, group, genes, time), checksums[group.name]


def _follow_group(
    selection: Selection, group: Group, data: tuple[GroupCounts, Array], runner: Runner, fdr: float
) -> tuple[GroupDynamics, Array]:
    """Return one group's results, and its pooled counts."""
    counts, checksums = data
    n_tested = len(selection.genes_by_group[group.name])
    edges, in_windows = find_dynamic_edges(counts.trajectory, n_tested, fdr, runner)
    programmes = find_programmes(edges, selection.seed)
    dynamics = GroupDynamics(counts.trajectory.timeline, counts.size, edges, programmes, in_windows, checksums)
    return dynamics, counts.pooled
