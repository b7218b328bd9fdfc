"""`tl.project_modules`: score and test modules that come from elsewhere."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata.checks.network_checks import check_confounded_modules
from .._anndata.checks.value_checks import check_raw_counts
from .._anndata.log import Log
from .._anndata.opening import open_groups, with_counts
from .._anndata.select.gene_sets import match_modules
from .._anndata.store.keys import PROJECTED
from .._anndata.store.modules import put_listed_modules
from .._anndata.store.run import start_record
from .._anndata.store.writer import Draft
from .._anndata.threads import resolve_n_jobs
from .._messages import check_count
from .._modules.cell_scores import fit_standardised_means
from .._modules.module import all_genes
from .._run.runner import open_runner
from .._typing import GroupBy, Labels, Seed
from ._module_steps import check_adjust_scores, log_cell_scores, measure_modules

if TYPE_CHECKING:
    from distributed import Client

_STANDARDISING_CELLS = 20_000  # at most, in which the genes are standardised


def project_modules(
    adata: AnnData,
    modules: Any,
    groupby: GroupBy | None = None,
    *,
    adjust_for: str | Iterable[str] | None = None,
    gene_map: Mapping[str, Any] | pd.Series | pd.DataFrame | None = None,
    key_added: str = "projected",
    min_size: int = 3,
    adjust_scores: bool = False,
    groups: Labels | None = None,
    gene_symbols: str | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    remove_foreign: bool = True,
    depth: str | None = "auto",
    trust_values: bool = False,
    min_cells: int = 20,
    rng: Seed = 0,
    n_jobs: int | None = None,
    client: "Client | None" = None,
    copy: bool = False,
) -> AnnData | None:
    """Score modules from another run, data set or species, or any gene sets, and test whether they hold here.

    It needs no network. :func:`sc_aldg.get.module_summary`, :func:`sc_aldg.get.module_preservation`,
    :func:`differential_modules` and the plots of modules take its key.

    Parameters
    ----------
    adata
        Log-normalised data, with all its genes.
    modules
        A table of :func:`sc_aldg.get.modules` or of another tool, a decoupler table, a dict of gene lists, or the path
        of a GMT file; see :doc:`/reference/gene_sets`. Genes with a negative ``weight`` are left out.
    groupby, adjust_for
        As in :func:`coexpression`.
    gene_map
        Translates the modules' gene names into those of ``adata``, for example into orthologues: a dict, a Series
        or a table of two columns. A name stands for all its partners, and one that has none is tried as it is.
    key_added
        The key of the results. A rerun replaces them whole.
    min_size
        A module with fewer matched genes is left out.
    adjust_scores
        Take the columns of ``adjust_for`` out of the cell scores, inside each group. Use it to draw them on a UMAP of
        several batches. Leave it off to compare them between samples, whose differences it removes.
    groups, gene_symbols, layer, use_raw, remove_foreign, depth, trust_values, min_cells, rng, n_jobs, client, copy
        As in :func:`coexpression`.

    Returns
    -------
    A copy if ``copy``, else None. Either way these are set:

    ``obs["<key>_<module>"]``, or ``obs["<key>_<group>_<module>"]`` for modules of several groups
        The mean of the module's standardised genes in each cell, with the covariates only taken out if
        ``adjust_scores``.
    ``uns["<key>"]["modules"]``
        The cohesion in each group, and the genes that could not be matched.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(200)
    >>> sets = {"linear": ["LIN1", "LIN2", "LIN3", "LIN4", "LIN99"], "noise": ["NOISE1", "NOISE2", "NOISE3"]}
    >>> sc_aldg.tl.project_modules(adata, sets, "cell_type")
    >>> sc_aldg.get.module_preservation(adata, key="projected").query("pval_adj < 0.05")["module"].tolist()
    ['linear', 'linear']
    >>> sc_aldg.get.module_summary(adata, key="projected")["missing"].tolist()
    ['LIN99', '']
    """
    # Check
    check_count("min_size", min_size, 2)
    matched = match_modules(adata, modules, gene_map, gene_symbols, min_size)
    selection = open_groups(
        adata,
        groupby,
        settings={
            "depth": depth,
            "trust_values": bool(trust_values),
            "min_size": min_size,
            "adjust_scores": bool(adjust_scores),
        },
        groups=groups,
        mask_var=np.isin(np.arange(adata.n_vars), all_genes(matched.modules)),
        gene_symbols=gene_symbols,
        layer=layer,
        use_raw=use_raw,
        adjust_for=adjust_for,
        min_cells=min_cells,
        remove_foreign=remove_foreign,
        rng=rng,
    )
    check_adjust_scores(selection.covariates, adjust_scores)
    draft = Draft(adata, key_added, copy, layer=layer)
    draft.require_writable_obs()
    selection = with_counts(selection)
    selection.report(check_raw_counts(selection))

    # Compute
    log = Log(f"{len(matched.modules):,} projected modules", selection)
    log.note(f"{matched.n_missing:,} genes were not matched; see `get.module_summary`")
    spread_cells = np.arange(0, adata.n_obs, adata.n_obs // _STANDARDISING_CELLS + 1)
    values = selection.values.read(spread_cells, selection.genes)
    scorers = fit_standardised_means(values, selection.genes, matched.modules)
    with open_runner(resolve_n_jobs(n_jobs, client), client, "projected modules") as runner:
        measured, confounded = measure_modules(
            selection, matched.modules, scorers, adjust_scores=adjust_scores, seed=selection.seed, runner=runner
        )
    selection.report(check_confounded_modules(selection, confounded, "tl.project_modules", told=set()))
    log_cell_scores(selection, adjust_scores, log)

    # Store
    start_record(draft, PROJECTED, selection)
    origins = {module.group for module in matched.modules}
    missing = [", ".join(names) for names in matched.missing]
    put_listed_modules(draft, selection, measured, by_group=len(origins) > 1, missing=missing)
    return draft.commit(selection.findings, log)
