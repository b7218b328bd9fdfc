from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .._analysis.modules import Eigengene, find_modules, fit_eigengene, noise_floors, preservation
from .._engine.runner import open_runner
from .._engine.sample import Sample
from .._engine.seeds import base_seed, generator
from .._input import Selection, read_samples, read_values
from .._messages import check_count, check_number, listing, warn
from .._store import Draft, Record, module_name, read
from .._store.revisit import revisit, scored_genes
from .._store.tables import Filters, edge_table
from .._typing import Array, Labels, Seed

_CELLS_A_READ = 100_000


class _Module(NamedTuple):
    group: str
    number: int
    genes: Array  # positions among the selection's genes
    eigengene: Eigengene


def modules(
    adata: AnnData,
    *,
    key: str = "aldg",
    groups: Labels | None = None,
    min_score: float | None = None,
    max_pval_adj: float | None = None,
    resolution: float = 1.0,
    min_size: int = 5,
    rng: Seed = 0,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Find each group's gene modules, their hubs, their score in every cell, and their preservation.

    Edges that shuffled genes would give, and edges whose genes share no neighbours, are dropped. The Louvain
    algorithm of networkx then parts the rest.

    Parameters
    ----------
    adata
        Holds the results of :func:`coexpression`, and still the same cells and values.
    key
        The key of those results.
    groups
        Only these groups.
    min_score, max_pval_adj
        Which edges count, as in :func:`sc_aldg.get.edges`. By default those above the 99th percentile of
        both genes' shuffled scores.
    resolution
        Larger values give smaller modules.
    min_size
        The genes of smaller modules stay unassigned.
    rng
        Seed of Louvain, and of the random gene sets that preservation is measured against.
    n_jobs
        Threads; by default the cores that the process is allowed.
    copy
        Return a copy with the results, instead of writing to ``adata``.

    Returns
    -------
    A copy if ``copy``, else None. Either way these are set; read them with :func:`sc_aldg.get.modules` and
    :func:`sc_aldg.get.module_preservation`.

    ``varm["<key>_module"]``, ``varm["<key>_connectivity"]``
        Each gene's module in each group, 0 for none, and its summed score to the rest of that module.
    ``obs["<key>_<group>_M1"]``, ...
        Each module's eigengene in all cells, standardised in the group's own.
    ``uns["<key>"]["modules"]``
        The parameters and the table of preservation.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(500, mean_count=10)
    >>> sc_aldg.tl.coexpression(adata, "cell_type", adjust_for="total_counts")
    >>> sc_aldg.tl.modules(adata)
    >>> "aldg_A_M1" in adata.obs
    True
    """
    check_number("resolution", resolution, 0, above=True)
    check_count("min_size", min_size, 2)
    record = read(adata, key, check_cells=False)
    if record.params["anchors"] is not None:
        raise ValueError(f"{key!r} holds only its anchors' edges. Run `tl.coexpression` without `anchors`.")
    seed = base_seed(rng)
    names = record.group_names(groups)
    draft = Draft(adata, key, copy, "modules", record.uns)
    draft.require_writable_obs()
    genes = scored_genes(record, names)
    selection = revisit(record, genes, names)

    assigned, connectivity = {}, {}
    found = []
    with open_runner(n_jobs, None, "modules") as runner:
        for group, sample in read_samples(selection):
            strength = np.maximum(record.method.strength(record.matrix(group.name)[genes][:, genes].toarray()), 0)
            linked = _linked(
                edge_table(record, group.name, Filters(min_score=min_score, max_pval_adj=max_pval_adj)), genes
            )
            if min_score is None and max_pval_adj is None:
                floors = noise_floors(sample, record.method, runner.part(1 / len(names)))
                linked &= strength > np.maximum(floors[:, None], floors)
            number = assigned[group.name] = find_modules(strength, linked, resolution, min_size, seed)
            connectivity[group.name] = (strength * (number[:, None] == number)).sum(axis=1) * (number > 0)
            found += _fit_modules(group.name, sample, number)
    if empty := [name for name in names if not assigned[name].any()]:
        warn(f"No module of {min_size} genes stands out from noise in {listing(empty)}. It may take more cells.")

    columns = _put_cell_scores(draft, selection, found)
    settings = {"min_score": min_score, "max_pval_adj": max_pval_adj, "resolution": resolution, "min_size": min_size}
    draft.record["modules"] = {
        "params": settings | {"rng": seed},
        "groups": names,
        "module_key": draft.put_by_gene("module", genes, assigned, np.int32(0)),
        "connectivity_key": draft.put_by_gene("connectivity", genes, connectivity, np.float32(0)),
        "preservation": _preservation_table(record, genes, found, columns, seed),
    }
    return draft.commit(copy)


def _linked(edges: pd.DataFrame, genes: Array) -> Array:
    a, b = (np.searchsorted(genes, edges[column]) for column in ("gene_a", "gene_b"))
    linked = np.zeros((len(genes),) * 2, bool)
    linked[a, b] = linked[b, a] = True
    return linked


def _fit_modules(group: str, sample: Sample, assigned: Array) -> list[_Module]:
    members = {number: np.flatnonzero(assigned == number) for number in range(1, assigned.max(initial=0) + 1)}
    return [_Module(group, number, genes, fit_eigengene(sample.values[:, genes])) for number, genes in members.items()]


def _put_cell_scores(draft: Draft, selection: Selection, found: list[_Module]) -> list[str]:
    """Score each module in all cells, and return the names of the new columns of `obs`."""
    n_cells = selection.adata.n_obs
    scores = np.zeros((len(found), n_cells), np.float32)
    for begin in range(0, n_cells if found else 0, _CELLS_A_READ):
        cells = np.arange(begin, min(begin + _CELLS_A_READ, n_cells))
        values = read_values(selection, cells)
        for row, module in enumerate(found):
            scores[row, cells] = values[:, module.genes] @ module.eigengene.weights - module.eigengene.offset
    labels = [module_name(module.number) for module in found]
    if selection.params["groupby"] is not None:
        labels = [f"{module.group}_{label}" for module, label in zip(found, labels, strict=True)]
    return list(draft.put_many("obs", f"{draft.key}_", dict(zip(labels, scores, strict=True))).values())


def _preservation_table(
    record: Record, genes: Array, found: list[_Module], columns: list[str], seed: int
) -> pd.DataFrame:
    rows = []
    for other in record.group_names():
        scored = record.scored(other)
        strength = record.method.strength(record.block(other, scored))
        for module, column in zip(found, columns, strict=True):
            inside = np.flatnonzero(np.isin(scored, genes[module.genes]))
            mean, z = preservation(strength, inside, generator(seed, f"{module.group} {module.number} in {other}"))
            rows.append((module.group, module_name(module.number), column, other, len(inside), mean, z))
    kinds = {
        "group": object,
        "module": object,
        "obs_key": object,
        "in_group": object,
        "n_genes": int,
        "mean_score": float,
        "z": float,
    }
    return pd.DataFrame(rows, columns=list(kinds)).astype(kinds)
