"""`tl.project_modules`: score and test modules that come from elsewhere."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._aldg.methods.registry import as_params
from .._anndata.foreign import with_foreign_rna
from .._anndata.log import Log
from .._anndata.read.counts import CountsReader
from .._anndata.read.modules import read_values_to_standardise
from .._anndata.read.source import open_counts
from .._anndata.select.gene_sets import match_modules
from .._anndata.select.selection import Selection, select
from .._anndata.store.foreign import put_foreign_rna
from .._anndata.store.keys import PROJECTED
from .._anndata.store.modules import put_projected_modules
from .._anndata.store.writer import Draft
from .._anndata.threads import resolve_n_jobs
from .._messages import check_count, warn
from .._modules.cell_scores import fit_standardised_means
from .._modules.module import all_genes
from .._run.runner import open_runner
from .._run.seeds import base_seed
from .._typing import Labels, Seed
from ._module_steps import measure_modules


def project_modules(
    adata: AnnData,
    modules: Any,
    groupby: str | None = None,
    *,
    adjust_for: str | Iterable[str] | None = None,
    gene_map: Mapping[str, str] | pd.Series | None = None,
    key_added: str = "projected",
    min_size: int = 3,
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
        A table of :func:`sc_aldg.get.modules`, a decoupler table with ``source`` and ``target``, or a dict of gene
        lists. Targets with a negative ``weight`` are left out.
    groupby, adjust_for
        As in :func:`coexpression`.
    gene_map
        Translates the modules' gene names into those of ``adata``, for example into orthologues. A name that it lacks
        is tried as it is.
    key_added
        The key of the results. A rerun replaces them whole.
    min_size
        A module with fewer matched genes is left out.
    groups, gene_symbols, layer, use_raw, remove_foreign, depth, trust_values, min_cells, rng, n_jobs, copy
        As in :func:`coexpression`.

    Returns
    -------
    A copy if ``copy``, else None. Either way these are set:

    ``obs["<key>_<module>"]``, or ``obs["<key>_<group>_<module>"]`` for modules of several groups
        The mean of the module's standardised genes in each cell.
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
    selection = select(
        adata,
        as_params("aldg", rng=base_seed(rng)),  # no pairs are scored, but this gives the selection its seed
        groupby=groupby,
        groups=groups,
        mask_var=np.isin(np.arange(adata.n_vars), all_genes(matched.modules)),
        gene_symbols=gene_symbols,
        layer=layer,
        use_raw=use_raw,
        adjust_for=adjust_for,
        min_cells=min_cells,
    )
    selection = with_foreign_rna(selection, remove_foreign)
    draft = Draft(adata, key_added, copy)
    draft.require_writable_obs()
    draft.start_record(PROJECTED, selection, depth=depth, trust_values=bool(trust_values), min_size=min_size)
    reader = _require_counts(selection, depth, trust_values)

    # Compute
    log = Log(f"{len(matched.modules):,} projected modules")
    log.note_foreign(selection)
    log.note(f"{matched.n_missing:,} genes were not matched; see `get.module_summary`")
    scorers = fit_standardised_means(read_values_to_standardise(selection), selection.genes, matched.modules)
    with open_runner(resolve_n_jobs(n_jobs), None, "projected modules") as runner:
        measured = measure_modules(selection, reader, matched.modules, scorers, selection.seed, runner)

    # Store
    put_projected_modules(draft, selection, measured, missing=matched.missing, values_name=reader.source.used.name)
    put_foreign_rna(draft, selection.foreign)
    return log.finish(draft, copy)


def _require_counts(selection: Selection, depth: str | None, trust_values: bool) -> CountsReader:
    """Return a reader of the counts behind the selection's values. Refuse if no values can be trusted."""
    reader, problem = open_counts(selection, depth, trust_values)
    if reader is None:
        raise ValueError(problem)
    if problem:
        warn(problem)
    return reader
