"""What a run will cost. This picks each tile's kernel and size, and backs the size refusal.

The constants are nanoseconds on one core, fitted by `benchmarks/crossover.py`. They steer speed
only: every kernel gives the same counts.
"""

from typing import NamedTuple

from .._kernels.expressed import FEWEST_CELLS
from .._kernels.shuffle import threshold_shuffles
from .._kernels.simd import cpu_has
from ._estimator import Estimator
from ._measures import MEASURES

PAPER_RULE_CELLS = 200
_CACHE_BYTES = 2_400_000


class Load(NamedTuple):
    """A block of pairs. An entry is a non-zero value."""

    n_cells: int
    n_strata: int
    pairs: float
    rows: int  # genes on either side
    columns: int
    gene_entries: float  # summed over the genes
    pair_entries: float  # summed over both genes of every pair
    shared_entries: float  # cells expected to be non-zero in both genes, summed over the pairs


def threshold_passes(estimator: Estimator, n_cells: float) -> int:
    rule = estimator.threshold if estimator.method == "aldg" else None
    if rule in ("uniform_error", "inflection_point") or (rule == "paper" and n_cells <= PAPER_RULE_CELLS):
        return int(threshold_shuffles(n_cells))
    return 0


def bitset_side(n_cells: int, n_strata: int) -> int:
    """The most genes on a side of a bitset tile whose windows stay in the second-level cache."""
    return min(max(_CACHE_BYTES // (2 * n_cells + 128 * n_strata) // 2, 64), 360)


def pass_seconds(load: Load, estimator: Estimator) -> dict[str, float]:
    """One pass over the block, by each kernel that can do it."""
    n, strata, genes = load.n_cells, load.n_strata, load.rows + load.columns
    if not estimator.is_local:
        measure = MEASURES[estimator.method]
        return {"measure": 1e-9 * ((load.pairs + measure.gene_cost * genes) * measure.nanoseconds(n) + 20 * genes * n)}
    shared = load.shared_entries / max(load.pairs, 1)
    per_shared = 16 + 12 * (shared > 1024) + 28 * (shared > 16384) + 0.8 * (strata - 1)
    if estimator.min_expression is not None:
        gather = (load.pair_entries + 80 * load.shared_entries) / score_passes(load, estimator)
        return {"expressed": 1e-9 * (gather + (per_shared + 4) * load.shared_entries)}
    sweep = 250 * load.pairs + (5.5 + (strata > 1)) * load.pair_entries + per_shared * load.shared_entries
    sweep += 2.5 * genes * n + (3 + strata) * load.gene_entries
    if estimator.window == "adaptive":
        return {"adaptive": 1e-9 * (sweep + 100 * load.shared_entries)}
    if estimator.threshold == "inflection_point":
        return {"sweep": 1e-9 * sweep}
    slowdown = 1 if cpu_has("avx512vpopcntdq") else 4 if cpu_has("avx2") or cpu_has("neon") else 8
    side = bitset_side(n, strata)
    builds = load.rows * -(-load.columns // side) + load.columns * -(-load.rows // side)
    slots = max(load.pairs + 1.5 * load.columns * -(-load.rows // side), 4 * load.columns)  # pairs go in fours
    bitset = slots * n * slowdown * (0.35 + 0.0009 * n * (1 + 0.4 * (n > 5000)) + 0.05 * (strata - 1))
    bitset += builds * n * (5 + slowdown * (0.009 * n + 0.3 * strata))
    return {"bitset": 1e-9 * bitset, "sweep": 1e-9 * sweep}


def score_passes(load: Load, estimator: Estimator) -> int:
    if estimator.min_expression is None:
        return 1 + threshold_passes(estimator, load.n_cells)
    return 1 + threshold_passes(estimator, max(load.shared_entries / max(load.pairs, 1), FEWEST_CELLS))


def matrix_seconds(
    estimator: Estimator,
    n_cells: int,
    n_rows: int,
    n_genes: int,
    density: float,
    n_strata: int = 1,
    passes: float | None = None,
) -> float:
    """Core seconds to score `n_rows` of `n_genes` genes against all of them."""
    pairs = n_rows * (n_genes - n_rows) + n_rows * (n_rows - 1) / 2
    entries = density * n_cells
    rows = (n_rows + 1) // 2
    load = Load(
        n_cells, n_strata, pairs, rows, n_genes, n_genes * entries, 2 * pairs * entries, pairs * entries * density
    )
    counting = min(pass_seconds(load, estimator).values()) * (passes or score_passes(load, estimator))
    return counting + 1e-9 * (100 * pairs + 100 * n_genes * entries)


def matrix_bytes(n_cells: int, n_rows: int, n_genes: int, density: float, n_groups: int) -> float:
    """Peak memory: the largest group's genes and dense scores, and every group's stored scores."""
    return 40 * density * n_cells * n_genes + n_rows * n_genes * (13 + 6 * n_groups)
