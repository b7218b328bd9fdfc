from collections.abc import Iterable
from typing import Any

import numpy as np
from anndata import AnnData

from .._input import select
from .._input.depth import depth_checked_samples
from .._store import COEXPRESSION, Draft, over_var
from .._typing import Array, Seed
from ..stats._estimator import Estimator
from ..stats._matrix import score_matrix
from ..stats._runner import open_runner
from ..stats._seeds import base_seed
from ._docs import shared_parameters


@shared_parameters
def coexpression(
    adata: AnnData,
    groupby: str | None = None,
    *,
    groups: Any = None,
    genes: Iterable[str] | None = None,
    mask_var: str | Array | None = None,
    anchors: Iterable[str] | None = None,
    gene_symbols: str | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    method: str = "aldg",
    threshold: str | float = "uniform_error",
    bandwidth: float = 1.0,
    min_expression: float | None = None,
    window: str = "bandwidth",
    alpha: float | str = 0.01,
    adjust_for: str | Iterable[str] | None = None,
    min_detected: int | str = 0,
    min_cells: int = 20,
    max_cells: int | None = None,
    key_added: str | None = None,
    rng: Seed = 0,
    n_jobs: int | None = None,
    client: Any = None,
    allow_large: bool = False,
    copy: bool = False,
) -> AnnData | None:
    """Score the co-expression of gene pairs in each group of cells.

    Parameters
    ----------
    adata
        Log-normalised data: in memory, backed, or held in Dask arrays.
    {selection}
    anchors
        Score only these genes against all the chosen ones.
    method
        ``"aldg"``, or another measure of :func:`sc_aldg.stats.pairwise`.
    {estimator}
    key_added
        The key of the results; by default the method's name. A rerun replaces them whole.
    {running}

    Returns
    -------
    A copy if ``copy``, else None. Either way these are set:

    ``varp["<key>_<group>"]``, or ``varp["<key>"]`` without ``groupby``
        The scores: symmetric, sparse, over all of ``var``.
    ``varm["<key>"]``, ``varm["<key>_detected"]``
        Which genes were scored in which group (constant genes are not), and in how many cells each is non-zero.
    ``uns["<key>"]``
        The parameters and the table of groups.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(200)
    >>> sc_aldg.tl.coexpression(adata, "cell_type", adjust_for="total_counts")
    >>> sorted(adata.varp)
    ['aldg_A', 'aldg_B']
    """
    estimator = Estimator(method, threshold, bandwidth, min_expression, window, alpha, base_seed(rng), min_detected)
    selection = select(
        adata,
        estimator,
        groupby=groupby,
        groups=groups,
        genes=genes,
        mask_var=mask_var,
        anchors=anchors,
        gene_symbols=gene_symbols,
        layer=layer,
        use_raw=use_raw,
        adjust_for=adjust_for,
        min_cells=min_cells,
        max_cells=max_cells,
    )
    draft = Draft(adata, method if key_added is None else key_added, copy)
    draft.describe(COEXPRESSION, selection)
    matrices, scored, detected = {}, {}, {}
    with open_runner(n_jobs, client, method) as runner:
        shares = selection.plan(runner.workers, allow_large)
        for group, sample in depth_checked_samples(selection):
            scores = score_matrix(sample, estimator, runner.part(shares[group.name]), selection.anchors, np.float32)
            matrices[group.name] = over_var(scores, selection.genes, adata.n_vars, selection.anchors)
            scored[group.name], detected[group.name] = sample.scorable(estimator), sample.detected
    draft.put_matrices(matrices)
    draft.put_scored(selection.genes, scored)
    draft.record["detected_key"] = draft.put_by_gene("detected", selection.genes, detected, np.int32(0))
    return draft.commit(copy)
