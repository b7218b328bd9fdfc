from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from .._engine.matrix import score_matrix
from .._engine.runner import open_runner
from .._input import plan_run, select, vetted_samples
from .._methods import make_method
from .._store import COEXPRESSION, Draft, over_var
from .._typing import Array, Labels, Seed
from ._docs import shared_parameters

if TYPE_CHECKING:
    from distributed import Client


@shared_parameters
def coexpression(
    adata: AnnData,
    groupby: str | None = None,
    *,
    groups: Labels | None = None,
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
    client: "Client | None" = None,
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
    scorer = make_method(
        method,
        threshold=threshold,
        bandwidth=bandwidth,
        min_expression=min_expression,
        window=window,
        alpha=alpha,
        min_detected=min_detected,
        rng=rng,
    )
    selection = select(
        adata,
        scorer,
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
        shares = plan_run(selection, runner.workers, allow_large)
        for group, sample in vetted_samples(selection):
            scores = score_matrix(sample, scorer, runner.part(shares[group.name]), selection.anchors, np.float32)
            matrices[group.name] = over_var(scores, selection.genes, adata.n_vars, selection.anchors)
            scored[group.name] = sample.scorable(scorer)
            detected[group.name] = sample.detected
    draft.put_matrices(matrices)
    draft.put_scored(selection.genes, scored)
    draft.record["detected_key"] = draft.put_by_gene("detected", selection.genes, detected, np.int32(0))
    return draft.commit(copy)
