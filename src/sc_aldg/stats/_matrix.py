"""Score every pair of a sample's genes."""

from typing import Any

import numpy as np

from .._kernels.pairs import file_scores
from .._typing import Array
from ._estimator import Estimator
from ._runner import Runner
from ._sample import Sample, sort_genes
from ._tile import Tile
from ._tiling import Pairs, tile_jobs

INLINE = Runner()


def score_matrix(
    sample: Sample, estimator: Estimator, runner: Runner = INLINE, anchors: Array | None = None, dtype: Any = np.float64
) -> Array:
    """Genes x genes, or anchors x genes. A gene against itself or a constant gene scores 0."""
    genes = sort_genes(sample, estimator)
    n_genes = len(genes.sizes)
    rows = np.arange(n_genes) if anchors is None else anchors
    row_of = np.full(n_genes, len(rows))  # a spare row takes what has none
    row_of[rows] = np.arange(len(rows))
    scores = np.zeros((len(rows) + 1, n_genes), dtype)
    jobs = tile_jobs(genes, Pairs.among(genes, sample.scorable(estimator), anchors), runner.workers)
    for place, values in runner.run(Tile.scores, jobs):
        file_scores(scores, row_of, place.genes, place.pairs, values)
    return scores[:-1]
