"""Refuse a run that is larger than its author probably meant."""

from .._counts.expression import Expression
from .._counts.values import density
from .cost import Workload
from .method import Method

MOST_SECONDS = 30 * 60
MOST_BYTES = 8e9


def is_allowed(seconds: float, n_bytes: float) -> bool:
    return seconds <= MOST_SECONDS and n_bytes <= MOST_BYTES


def check_size(work: str, seconds: float, n_bytes: float, fix: str) -> None:
    if is_allowed(seconds, n_bytes):
        return
    time = f"{seconds / 3600:,.1f} hours" if seconds > 7200 else f"{max(seconds / 60, 1):.0f} minutes"
    raise ValueError(
        f"{work} would take an estimated {time} and {n_bytes / 1e9:,.1f} GB of memory; the limits are "
        f"{MOST_SECONDS // 60} minutes and {MOST_BYTES / 1e9:.0f} GB. {fix}, or lift the limits with "
        "`allow_large=True`."
    )


def check_scoring_size(expr: Expression, method: Method, workers: int, repeats: int = 1) -> None:
    """For all pairs of a group, scored `repeats` times."""
    n_cells, n_genes = expr.values.shape
    cost = Workload(method, n_genes, n_genes, density(expr.values)).cost(n_cells)
    work = f"{method.name} on {n_genes:,} genes x {n_cells:,} cells"
    check_size(work, repeats * cost.seconds / workers, cost.working_bytes, "Pass fewer genes or cells")
