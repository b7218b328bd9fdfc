"""Refuse a run that is larger than the user probably meant. Callers skip these checks with `allow_large=True`."""

from .._counts.expression import Expression
from .._counts.values import density
from .cost import Workload, clock_seconds
from .method import Method

MOST_SECONDS = 90 * 60
MOST_BYTES = 8e9


def is_allowed(seconds: float, n_bytes: float) -> bool:
    """Return whether a run of this estimated time and memory is within the limits."""
    return seconds <= MOST_SECONDS and n_bytes <= MOST_BYTES


def check_size(work: str, seconds: float, n_bytes: float, fix: str) -> None:
    """Raise a ValueError if the estimated time or memory is over its limit.

    The message begins with `work`, which names the run. `fix` says how to make it smaller, and has no full stop.
    """
    if is_allowed(seconds, n_bytes):
        return
    raise ValueError(
        f"{work} would take an estimated {format_duration(seconds)} and {n_bytes / 1e9:,.1f} GB of memory; the limits "
        f"are {MOST_SECONDS // 60} minutes and {MOST_BYTES / 1e9:.0f} GB. {fix}, or lift the limits with "
        "`allow_large=True`."
    )


def check_scoring_size(expr: Expression, method: Method, workers: int, repeats: int = 1) -> None:
    """Raise a ValueError if scoring all pairs of a group's genes, `repeats` times over, is beyond the limits."""
    n_cells, n_genes = expr.values.shape
    workload = Workload(method, n_rows=n_genes, n_genes=n_genes, density=density(expr.values))
    cost = workload.cost(n_cells)
    check_size(
        work=f"{method.name} on {n_genes:,} genes x {n_cells:,} cells",
        seconds=clock_seconds(repeats * cost.seconds, workers),
        n_bytes=cost.working_bytes,
        fix="Pass fewer genes or cells",
    )


def format_duration(seconds: float) -> str:
    """Return a duration in words: in minutes up to two hours, and in hours beyond that."""
    hours = seconds / 3600
    if hours > 2:
        return f"{hours:,.1f} hours"
    minutes = round(seconds / 60)
    return f"{minutes} minutes" if minutes > 1 else "1 minute"
