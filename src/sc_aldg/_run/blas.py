"""Keep BLAS to one thread while ours run, so that `n_jobs` says how many cores are used."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)
_lock = threading.Lock()
_holders: list[Any] = []  # the one limit, once for each running call


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the process's, so the first of some overlapping calls sets it and the last to end lifts it."""
    with _lock:
        _holders.append(_holders[0] if _holders else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            limit = _holders.pop()
            if not _holders:
                limit.restore_original_limits()
