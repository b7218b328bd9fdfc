from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._aldg.methods.registry import as_params
from .._anndata.log import Log
from .._anndata.read.source import open_counts
from .._anndata.read.values import read_values
from .._anndata.select.gene_sets import as_gene_sets
from .._anndata.select.genes import gene_positions
from .._anndata.select.selection import select
from .._anndata.store.keys import PROJECTED
from .._anndata.store.modules import summary_table
from .._anndata.store.writer import Draft
from .._anndata.threads import threads
from .._messages import check_count, listing, warn
from .._modules.cell_scores import mean_score
from .._modules.module import Module
from .._run.runner import open_runner
from .._run.seeds import base_seed
from .._typing import Labels, Seed
from ._module_steps import cell_scores, cohesion_table, put_cell_scores

_FITTED_CELLS = 20_000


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
        From the modules' names of genes to those here, such as orthologues. A name that it lacks is tried as it is.
    key_added
        The key of the results. A rerun replaces them whole.
    min_size
        A module with fewer matched genes is left out.
    groups, gene_symbols, layer, use_raw, depth, trust_values, min_cells, rng, n_jobs, copy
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
    check_count("min_size", min_size, 2)
    found, missing = _matched(adata, as_gene_sets(modules, "modules"), gene_map, gene_symbols, min_size)
    selection = select(
        adata,
        as_params("aldg", rng=base_seed(rng)),
        groupby=groupby,
        groups=groups,
        mask_var=np.isin(np.arange(adata.n_vars), np.concatenate([module.genes for module in found])),
        gene_symbols=gene_symbols,
        layer=layer,
        use_raw=use_raw,
        adjust_for=adjust_for,
        min_cells=min_cells,
    )
    draft = Draft(adata, key_added, copy)
    draft.require_writable_obs()
    draft.describe(PROJECTED, selection, depth=depth, trust_values=bool(trust_values), min_size=min_size)
    reader, note = open_counts(selection, depth, trust_values)
    if reader is None:
        raise ValueError(note)
    if note:
        warn(note)

    log = Log(f"{len(found):,} projected modules")
    log.note(f"{len({gene for genes in missing for gene in genes}):,} genes were not matched; see `get.module_summary`")
    values = read_values(selection, np.arange(0, adata.n_obs, adata.n_obs // _FITTED_CELLS + 1))
    fits = [mean_score(values[:, np.searchsorted(selection.genes, np.sort(module.genes))]) for module in found]
    with open_runner(threads(n_jobs), None, "projected modules") as runner:
        cohesion = cohesion_table(selection, reader, found, runner.part(0.9), selection.rng)
        scores = cell_scores(selection, found, fits, runner.part(0.1))

    columns = put_cell_scores(draft, found, scores, by_group=len({module.group for module in found}) > 1)
    rows = [
        (module.group, module.name, column, group.name, len(module.genes))
        for group in selection.kept
        for module, column in zip(found, columns, strict=True)
    ]
    table = pd.DataFrame(rows, columns=["group", "module", "obs_key", "in_group", "n_genes"])
    draft.record["network"] = {"values": reader.source.used.name}
    draft.record["modules"] = {
        "groups": [group.name for group in selection.kept],
        "members_key": draft.put("varm", "members", _ranks(found, adata.n_vars)),
        "preservation": table.assign(mean_score=np.nan, z=np.nan).join(cohesion),
        "summary": summary_table(found).assign(missing=[", ".join(genes) for genes in missing]),
    }
    return log.finish(draft, copy)


def _matched(
    adata: AnnData, sets: dict[tuple[str, str], list[str]], gene_map: Any, gene_symbols: str | None, min_size: int
) -> tuple[list[Module], list[list[str]]]:
    """The modules that have enough genes here, and the names that each could not match."""
    if not isinstance(gene_map, Mapping | pd.Series | None):
        raise TypeError("`gene_map` must be a dict or a Series, such as `dict(zip(table['human'], table['mouse']))`.")
    ours = {} if gene_map is None else dict(gene_map.items())
    position = gene_positions(adata, gene_symbols)
    found, missing, small = [], [], []
    for (group, name), genes in sets.items():
        places = {gene: position.get(ours.get(gene, gene)) for gene in genes}
        matched = pd.unique(np.array([place for place in places.values() if place is not None], int))
        if len(matched) < min_size:
            small.append(name)
            continue
        found.append(Module(group, name, matched))
        missing.append([gene for gene, place in places.items() if place is None])
    fix = "For another species pass `gene_map=`, and for other names `gene_symbols=`."
    if not found:
        examples = listing((gene for genes in sets.values() for gene in genes), 3)
        raise ValueError(
            f"No module has {min_size} genes here. Theirs are {examples}, ours {listing(adata.var_names, 3)}. {fix}"
        )
    if small:
        warn(f"{len(small)} modules have under {min_size} genes here, and are left out: {listing(small)}. {fix}")
    return found, missing


def _ranks(modules: list[Module], n_vars: int) -> sparse.csr_matrix:
    """Genes x modules: each member's place in its module, from 1."""
    sizes = [len(module.genes) for module in modules]
    places = np.concatenate([module.genes for module in modules]), np.repeat(np.arange(len(modules)), sizes)
    return sparse.csr_matrix((np.concatenate([np.arange(size) + 1 for size in sizes]), places), (n_vars, len(modules)))
