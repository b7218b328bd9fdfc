"""Score every pair of a sample's genes."""

from typing import Any

import numpy as np

from .._kernels.pairs import file_scores
from .._typing import Array
from .method import Method
from .runner import INLINE, Runner
from .sample import Sample
from .sorted_genes import sort_genes
from .tile import Tile
from .tiling import Pairs, tile_jobs


def score_matrix(
    sample: Sample, method: Method, runner: Runner = INLINE, anchors: Array | None = None, dtype: Any = np.float64
) -> Array:
    """Genes x genes, or anchors x genes. A gene against itself or a constant gene scores 0."""
    genes = sort_genes(sample, method)
    n_genes = len(genes.sizes)
    rows = np.arange(n_genes) if anchors is None else anchors
    row_of = np.full(n_genes, len(rows))  # a spare row takes what has none
    row_of[rows] = np.arange(len(rows))
    scores = np.zeros((len(rows) + 1, n_genes), dtype)
    jobs = tile_jobs(genes, Pairs.among(genes, sample.scorable(method), anchors), runner.workers)
    for place, values in runner.run(Tile.scores, jobs):
        file_scores(scores, row_of, place.genes, place.pairs, values)
    return scores[:-1]
