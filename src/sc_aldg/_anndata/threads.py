"""Decide how many threads a call on an AnnData gets, taking `sc.settings.n_jobs` into account."""

import sys
from typing import Any

from .._run.runner import count_workers

_GROUPS_AT_ONCE = 4  # each may take 0.6 GB with all its genes


def resolve_n_jobs(n_jobs: int | None, client: Any = None) -> int | None:
    """Return the call's `n_jobs`, or else scanpy's if the user has changed it, or else None for every core.

    scanpy's setting does not apply to a call that runs on a Dask `client`.
    """
    if n_jobs is not None or client is not None:
        return n_jobs

    # Importing scanpy takes seconds. If the user has not imported it, they cannot have changed its settings either.
    scanpy = sys.modules.get("scanpy")
    settings = getattr(scanpy, "settings", None)
    if settings is None or settings.n_jobs == _default_n_jobs(settings):
        return None
    return int(settings.n_jobs)


def threads_for_whole_groups(n_jobs: int | None, client: Any) -> int | None:
    """Return `resolve_n_jobs` for a step in which each thread holds a whole group, capped to bound the memory."""
    if client is not None:
        return n_jobs
    return min(count_workers(resolve_n_jobs(n_jobs)), _GROUPS_AT_ONCE)


def _default_n_jobs(settings: Any) -> int:
    """Return the value that scanpy's `settings.n_jobs` has if the user leaves it alone."""
    # In later versions of scanpy the settings are a model that declares its defaults. In earlier ones the default is 1.
    declared_fields = getattr(type(settings), "model_fields", {})
    if "n_jobs" not in declared_fields:
        return 1
    return int(declared_fields["n_jobs"].get_default(call_default_factory=True))
