from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._input import Selection
from .._messages import check_count, check_number, listing, warn
from .._store import Draft, Record, module_name, read
from .._store.tables import edge_table
from .._typing import Array, Seed
from ..stats._modules import Eigengene, find_modules, fit_eigengene, noise_floors, preservation
from ..stats._runner import open_runner
from ..stats._seeds import base_seed, generator

_CELLS_A_READ = 100_000


def modules(
    adata: AnnData,
    *,
    key: str = "aldg",
    groups: Any = None,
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
    record, seed = read(adata, key, check_cells=False), base_seed(rng)
    if record.params["anchors"] is not None:
        raise ValueError(f"{key!r} holds only its anchors' edges. Run `tl.coexpression` without `anchors`.")
    draft, names = Draft(adata, key, copy, "modules"), record.group_names(groups)
    draft.require_writable_obs()
    selection = record.selection(np.concatenate([record.scored(name) for name in names]), names)
    strength_of, genes = record.estimator.strength, selection.genes
    assigned, connectivity, eigengenes = {}, {}, {}
    with open_runner(n_jobs, None, "modules") as runner:
        for group, sample in selection.samples():
            name, linked = group.name, np.zeros((len(genes),) * 2, bool)
            edges = edge_table(record, name, min_score, max_pval_adj)
            a, b = (np.searchsorted(genes, edges[column]) for column in ("gene_a", "gene_b"))
            linked[a, b] = linked[b, a] = True
            strength = np.maximum(strength_of(record.matrix(name)[genes][:, genes].toarray()), 0)
            if min_score is None and max_pval_adj is None:
                floors = noise_floors(sample, record.estimator, runner.part(1 / len(names)))
                linked &= strength > np.maximum(floors[:, None], floors)
            module = assigned[name] = find_modules(strength, linked, resolution, min_size, seed)
            connectivity[name] = (strength * (module[:, None] == module)).sum(axis=1) * (module > 0)
            for number in range(1, module.max(initial=0) + 1):
                inside = np.flatnonzero(module == number)
                eigengenes[name, number] = inside, fit_eigengene(sample.values[:, inside])
    if empty := [name for name in names if not assigned[name].any()]:
        warn(f"No module of {min_size} genes stands out from noise in {listing(empty)}. It may take more cells.")

    grouped = record.params["groupby"] is not None
    labels = {found: f"{found[0]}_" * grouped + module_name(found[1]) for found in eigengenes}
    cell_scores = _cell_scores(selection, list(eigengenes.values()))
    columns = draft.put_many("obs", f"{key}_", dict(zip(labels.values(), cell_scores, strict=True)))
    settings = {"min_score": min_score, "max_pval_adj": max_pval_adj, "resolution": resolution, "min_size": min_size}
    members = {found: (genes[inside], columns[labels[found]]) for found, (inside, _) in eigengenes.items()}
    draft.record["modules"] = {
        "params": settings | {"rng": seed},
        "groups": names,
        "module_key": draft.put_by_gene("module", genes, assigned, np.int32(0)),
        "connectivity_key": draft.put_by_gene("connectivity", genes, connectivity, np.float32(0)),
        "preservation": _preservation_table(record, members, seed),
    }
    return draft.commit(copy)


def _cell_scores(selection: Selection, eigengenes: list[tuple[Array, Eigengene]]) -> Array:
    """Modules x all cells."""
    n_cells = selection.adata.n_obs
    scores = np.zeros((len(eigengenes), n_cells), np.float32)
    for begin in range(0, n_cells if eigengenes else 0, _CELLS_A_READ):
        cells = np.arange(begin, min(begin + _CELLS_A_READ, n_cells))
        values = selection.read(cells)
        for row, (inside, eigengene) in enumerate(eigengenes):
            scores[row, cells] = values[:, inside] @ eigengene.weights - eigengene.offset
    return scores


def _preservation_table(record: Record, members: dict[tuple[str, int], tuple[Array, str]], seed: int) -> pd.DataFrame:
    rows = []
    for other in record.group_names():
        scored = record.scored(other)
        strength = record.estimator.strength(record.block(other, scored))
        for (group, number), (genes, column) in members.items():
            inside = np.flatnonzero(np.isin(scored, genes))
            mean, z = preservation(strength, inside, generator(seed, f"{group} {number} in {other}"))
            rows.append((group, module_name(number), column, other, len(inside), mean, z))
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
