"""`tl.dynamic_coexpression`: which ties form and break along a trajectory."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from .._anndata.checks.budget import budget_groups
from .._anndata.checks.foreign_check import check_foreign_rna
from .._anndata.checks.value_checks import refuse_bad_values
from .._anndata.log import Log
from .._anndata.opening import open_groups, with_counts
from .._anndata.store.foreign import put_foreign_marks
from .._anndata.store.keys import DYNAMIC
from .._anndata.store.run import describe_source, start_record
from .._anndata.store.trajectory import put_dynamics
from .._anndata.store.writer import Draft
from .._anndata.threads import resolve_n_jobs
from .._messages import check_count, check_number
from .._run.runner import open_runner
from .._typing import Array, GroupBy, Labels, Seed
from ._dynamic_checks import check_crowded_time, check_uneven_labels
from ._dynamic_groups import estimate_cost, follow_group, with_chosen_genes
from ._dynamic_times import read_time, without_untimed_groups

if TYPE_CHECKING:
    from distributed import Client

_FEWEST_CELLS = 100
_FEWEST_GENES = 20  # in the object; a cell's errors of size and time take two of them
_WHY_COUNTS = "Ties along a trajectory are measured against the noise of counting"


def dynamic_coexpression(
    adata: AnnData,
    time: str,
    groupby: GroupBy | None = None,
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
        A column of ``obs`` that names the branches, or a list of columns. Each group is analysed on its own. Without
        it, the cells after a fork are a mixture, and the markers of each fate are tied there.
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
    selection = open_groups(
        adata,
        groupby,
        settings={"time": time, "fdr": fdr, "depth": depth},
        groups=groups,
        genes=genes,
        mask_var=mask_var,
        gene_symbols=gene_symbols,
        layer=layer,
        use_raw=use_raw,
        adjust_for=adjust_for,
        min_cells=min_cells,
        max_cells=max_cells,
        remove_foreign=remove_foreign,
        rng=rng,
        uses_stored_genes=True,
        usable=np.isfinite(cell_time),
    )
    selection.report_left_out(np.isnan(cell_time), f"a missing or infinite {time!r}")
    _require_enough_genes(adata)
    selection = without_untimed_groups(selection, cell_time)
    draft = Draft(adata, key_added, copy, layer=layer)
    selection = with_counts(selection, needed_for=_WHY_COUNTS)
    selection.report(check_uneven_labels(selection, cell_time))
    selection.report(check_crowded_time(selection, cell_time))

    # Compute
    log = Log(f"the ties along {time!r}, with cells as the units", selection)
    with open_runner(resolve_n_jobs(n_jobs, client), client, "dynamic coexpression") as runner:
        selection, further_genes = with_chosen_genes(selection, cell_time, runner.part(0))
        costs = [estimate_cost(selection, group) for group in selection]
        shares = budget_groups(selection, costs, runner.workers, allow_large, copy)
        refuse_bad_values(selection)
        results = selection.map(
            follow_group,
            runner,
            shares=shares,
            read_ahead=["expression"],
            sends="either",
            time=cell_time,
            further_genes=further_genes,
            fdr=fdr,
            seed=selection.seed,
        )
    for name, result in results.items():
        log.note(
            f"{name}: {len(result.size):,} cells, {len(result.checksums):,} genes, "
            f"{len(result.edges.first):,} changing edges in {len(result.programmes.curves)} programmes"
        )
    edges = {name: result.edges for name, result in results.items()}
    foreign_genes, findings = check_foreign_rna(selection, edges, {name: results[name].pooled for name in results})
    selection.report(findings)

    # Store
    start_record(draft, DYNAMIC, selection)
    put_dynamics(draft, selection, results)
    put_foreign_marks(draft, foreign_genes)
    draft.record["network"] = describe_source(selection)
    return draft.commit(selection.findings, log)


def _require_enough_genes(adata: AnnData) -> None:
    """Refuse an object whose genes are too few to tell a cell's own errors from their ties."""
    if adata.n_vars < _FEWEST_GENES:
        raise ValueError(
            f"An error in a cell's time is measured on many genes, and the object has {adata.n_vars}. Keep all genes "
            f"in it, or at least {_FEWEST_GENES}, and name those to test with `genes=`."
        )
