"""What the network's work will cost, for `n_rows` of `n_genes` genes against all of them."""

from .._run.cost import Cost

_EDGE_BYTES = 90  # at the peak, for each of a kept pair's two entries


def kept_share(fdr: float) -> float:
    """Of independent pairs: a level of 1 keeps them all, and the usual levels hardly any."""
    return fdr**4


def network_cost(n_rows: int, n_genes: int, density: float, n_cells: int, fdr: float, width: int) -> Cost:
    """`width` is the number of columns that a cell is adjusted for."""
    pairs, entries = n_rows * (n_genes - n_rows / 2), density * n_cells * n_genes
    features = min(1 + density * n_cells / 25, 4)
    unskipped = 0.4 + 0.6 * min(density / 0.3, 1)  # of the products' work; sparse genes skip their zeros
    by_pair = 10 + features**2 * (1 + 0.034 * n_cells * unskipped) + 0.0015 * features * width * n_cells
    seconds = 1e-9 * (pairs * by_pair + (150 + 4 * width) * entries)
    return Cost(seconds, 60 * entries, _EDGE_BYTES * kept_share(fdr) * n_rows * n_genes)
