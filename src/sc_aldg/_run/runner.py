"""Run jobs on threads or on a Dask cluster, with a progress bar and prompt interruption."""

import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice
from typing import Any, NamedTuple, TypeVar

from tqdm import tqdm

from .._messages import check_count
from .blas import one_blas_thread

PROGRESS_DELAY = 2.0
_HEADCOUNT_SECONDS = 0.25
_WAKE_SECONDS = 0.2  # lets Ctrl-C through on Windows
Item = TypeVar("Item")
_thread = threading.local()


class Job(NamedTuple):
    arguments: tuple[Any, ...]  # all that a worker receives
    label: Any  # stays behind, and comes back with the result
    fraction: float  # of the work of its batch


@dataclass(frozen=True)
class Runner:
    """Without an executor, jobs run in the calling thread."""

    executor: Executor | None = None
    count_workers: Callable[[], int] = lambda: 1
    progress: Any = None
    is_remote: bool = False
    share: float = 1.0

    @property
    def workers(self) -> int:
        """As of now: a cluster's come and go."""
        return self.count_workers()

    def part(self, share: float) -> "Runner":
        """The same runner, for a batch that is this share of its work."""
        return replace(self, share=self.share * share)

    def extra(self, share: float) -> "Runner":
        """The same for a batch that was not planned. A negative share gives back what will not be needed."""
        if self.progress is not None:
            self.progress.total = max(self.progress.total + self.share * share, self.progress.n, 1e-9)
        return self.part(share)

    def advance(self, fraction: float = 1) -> None:
        """Count this fraction of its work as done."""
        if self.progress is not None:
            self.progress.update(min(self.share * fraction, self.progress.total - self.progress.n))

    def ahead(self, items: Iterable[Item]) -> Iterator[Item]:
        """Each item is made on one of the threads while the one before it is used. Making them must not warn."""
        waiting = iter(items)
        if self.executor is None or self.is_remote or self.workers == 1:
            yield from waiting
            return
        coming = self.executor.submit(list, islice(waiting, 1))
        while True:
            while not coming.done():
                with suppress(TimeoutError):
                    coming.exception(_WAKE_SECONDS)
            if not (made := coming.result()):
                return
            coming = self.executor.submit(list, islice(waiting, 1))
            yield made.pop()

    def run(self, function: Callable[..., Any], jobs: Iterable[Job]) -> Iterator[tuple[Any, Any]]:
        """Yield labels and results as they finish. Only a few jobs exist at a time."""
        if self.executor is None:
            for job in jobs:
                checkpoint()
                yield job.label, function(*job.arguments)
            return
        waiting = iter(jobs)
        running: dict[Future[Any], Job] = {}
        try:
            while True:
                for job in islice(waiting, max(2 * self.workers - len(running), 0)):
                    running[self.executor.submit(function, *job.arguments)] = job
                if not running:
                    return
                for future in wait(running, timeout=_WAKE_SECONDS, return_when=FIRST_COMPLETED).done:
                    job = running.pop(future)
                    self.advance(job.fraction)
                    yield job.label, future.result()
        finally:
            for future in running:
                future.cancel()

    def in_order(self, function: Callable[..., Item], jobs: Iterable[Job]) -> list[Item]:
        """All the results, in the jobs' order and without their labels."""
        results = dict(self.run(function, (job._replace(label=at) for at, job in enumerate(jobs))))
        return [results[at] for at in range(len(results))]


INLINE = Runner()


def checkpoint() -> None:
    """End a worker thread's job early if its run was interrupted."""
    if hasattr(_thread, "stop") and _thread.stop.is_set():
        raise CancelledError


def count_workers(n_jobs: int | None, client: Any = None) -> int:
    if client is not None:
        if not hasattr(client, "get_executor"):
            raise TypeError(f"`client` must be a dask.distributed.Client, not {type(client).__name__}.")
        if n_jobs is not None:
            raise ValueError("Pass `n_jobs` or `client`, not both: a cluster uses all its workers' threads.")
        return max(sum(client.nthreads().values()), 1)
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if n_jobs is None or n_jobs == -1:
        return allowed
    check_count("n_jobs", n_jobs)
    return int(n_jobs)


def _headcount(client: Any) -> Callable[[], int]:
    """Count a cluster's threads, asking the scheduler no more than a few times a second."""

    @lru_cache(1)
    def count(moment: int) -> int:
        return count_workers(None, client)

    return lambda: count(int(time.monotonic() / _HEADCOUNT_SECONDS))


def _is_watched() -> bool:
    """True in a terminal or a notebook, false in a log."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


@contextmanager
def open_runner(n_jobs: int | None, client: Any = None, title: str = "aLDG") -> Iterator[Runner]:
    workers = count_workers(n_jobs, client)
    with ExitStack() as stack:
        stack.enter_context(one_blas_thread())
        layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left"
        progress = stack.enter_context(
            tqdm(
                total=1.0,
                desc=title,
                bar_format=layout,
                delay=PROGRESS_DELAY,
                smoothing=0,
                leave=False,
                disable=not _is_watched(),
            )
        )
        if client is not None:
            # Jobs carry their genes, so the scheduler can rerun those of a worker that dies
            stack.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("ignore", "Sending large graph")
            executor = client.get_executor(pure=False)
        else:
            stop = threading.Event()
            executor = ThreadPoolExecutor(workers, "sc_aldg", setattr, (_thread, "stop", stop))
            stack.callback(stop.set)
        try:
            yield Runner(
                executor, _headcount(client) if client is not None else lambda: workers, progress, client is not None
            )
        except BaseException:
            executor.shutdown(wait=False)
            raise
        executor.shutdown()
