"""Keep BLAS to one thread while our own threads run, so that `n_jobs` says how many cores are used."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    """Return the controller of the process's thread pools. It is made once, as it must search the loaded libraries."""
    return ThreadpoolController()


class _SharedLimit:
    """The limit on BLAS threads, shared by calls that overlap.

    The limit holds for the whole process. So the first call to begin sets it, and the last call to end lifts it.
    """

    def __init__(self) -> None:
        """Start with no limit set."""
        self._lock = threading.Lock()
        self._n_calls = 0
        self._limiter: Any = None

    def acquire(self) -> None:
        """Count one more running call, and set the limit if it is the only one."""
        with self._lock:
            if self._n_calls == 0:
                self._limiter = _controller().limit(limits=1, user_api="blas")
            self._n_calls += 1

    def release(self) -> None:
        """Count one call as ended, and lift the limit if no other is running."""
        with self._lock:
            self._n_calls -= 1
            if self._n_calls == 0:
                self._limiter.restore_original_limits()


_limit = _SharedLimit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread inside the `with` block. Blocks may be nested, or overlap on several threads."""
    _limit.acquire()
    try:
        yield
    finally:
        _limit.release()
