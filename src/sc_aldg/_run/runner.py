"""Run jobs on threads or on a Dask cluster, with a progress bar, and stop promptly on Ctrl-C.

A public function opens one runner with `open_runner`, and hands it, or parts of it, to the steps below.
"""

import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import islice
from typing import Any, NamedTuple, TypeVar

from tqdm import tqdm

from .._messages import check_count
from .blas import one_blas_thread

PROGRESS_DELAY = 2.0  # in seconds; a shorter run shows no bar
_SHORTEST_BAR = 1e-9  # the bar's length is a divisor, so it must stay above 0
_HEADCOUNT_SECONDS = 0.25  # how long a count of a cluster's threads is reused
_WAKE_SECONDS = 0.2  # no wait is longer, because on Windows Ctrl-C cannot interrupt one
_JOBS_PER_WORKER = 2  # one that runs, and one that is ready to follow it

Item = TypeVar("Item")

# In a worker thread, `_thread.stop` is the event that says that its run has ended
_thread = threading.local()


class Job(NamedTuple):
    """One call of a function on a worker."""

    arguments: tuple[Any, ...]  # of the call; a worker receives nothing else
    label: Any  # stays with the caller, and is handed back beside the result
    fraction: float  # of the runner's work; over the jobs of one `Runner.run`, the fractions add up to 1


@dataclass(frozen=True)
class Runner:
    """Runs jobs, and moves the progress bar as they finish.

    The bar starts with a length of 1, and each runner is to fill a stretch of it whose length is `share`. So a step
    counts its own work from 0 to 1, and need not know how much of the whole run it is:

    - `part(x)` returns a runner for x of this runner's stretch. It is how a step divides its work, and
      `part(0)` suits a step that is too short to move the bar.
    - `Job.fraction` is the fraction of the runner's stretch that fills when the job ends.
    - `advance(x)` fills x of the runner's stretch at once, for work that was not done by jobs.
    - `extra(x)` is `part(x)` for work that was not planned: it first makes the bar that much longer.

    For example, with two groups of equal size::

        group_runner = runner.part(1 / 2)             # half of the bar
        group_runner.advance(0.2)                     # reading is done: the bar is at 10%
        scoring = group_runner.part(0.8)              # the next 40% of the bar
        results = scoring.in_order(score, four_jobs)  # each has the fraction 1/4 and adds 10%, which ends at 50%

    An x above 1 is allowed: if a runner stands for one second of estimated work, `part(30)` stands for 30 seconds.
    All these numbers move the bar and nothing else.
    """

    executor: Executor | None = None  # without one, jobs run in the calling thread and move no bar
    count_workers: Callable[[], int] = lambda: 1
    progress: Any = None  # the tqdm bar, which all parts of a runner have in common
    client: Any = None  # if the executor is a Dask cluster's
    share: float = 1.0  # the length of this runner's stretch of the bar

    @property
    def workers(self) -> int:
        """The number of threads that run jobs at this moment. A cluster's workers may come and go."""
        return self.count_workers()

    @property
    def is_remote(self) -> bool:
        """Whether jobs are sent to other processes, so that their functions and arguments must pickle."""
        return self.client is not None

    def part(self, share: float) -> "Runner":
        """Return a runner with the same workers, for a step that is `share` of this runner's work."""
        return replace(self, share=self.share * share)

    def extra(self, share: float) -> "Runner":
        """Lengthen the bar by `share` of this runner's work, and return a runner for that unplanned step.

        A negative `share` shortens the bar, for planned work that will not be needed.
        """
        if self.progress is not None:
            length = self.progress.total + self.share * share
            filled = self.progress.n
            self.progress.total = max(length, filled, _SHORTEST_BAR)
        return self.part(share)

    def advance(self, fraction: float = 1) -> None:
        """Count a further `fraction` of this runner's work as done. The bar never passes its end."""
        if self.progress is not None:
            unfilled = self.progress.total - self.progress.n
            self.progress.update(min(self.share * fraction, unfilled))

    def run(self, function: Callable[..., Any], jobs: Iterable[Job]) -> Iterator[tuple[Any, Any]]:
        """Call `function(*job.arguments)` for each job, and yield `(job.label, result)` in the order of finishing.

        Jobs are taken from `jobs` only as the workers need them, so with a generator few are in memory at a time.
        """
        if self.executor is None:
            for job in jobs:
                checkpoint()
                yield job.label, function(*job.arguments)
            return

        if self.is_remote:
            function = partial(_with_one_blas_thread, function)
        waiting = iter(jobs)
        running: dict[Future[Any], Job] = {}
        try:
            while True:
                n_free_places = max(_JOBS_PER_WORKER * self.workers - len(running), 0)
                for job in islice(waiting, n_free_places):
                    running[self.executor.submit(function, *job.arguments)] = job
                if not running:
                    return
                for future in wait(running, timeout=_WAKE_SECONDS, return_when=FIRST_COMPLETED).done:
                    job = running.pop(future)
                    self.advance(job.fraction)
                    yield job.label, future.result()
        finally:
            # Jobs are left only after an error or an interrupt, or if the caller stopped reading
            for future in running:
                future.cancel()

    def in_order(self, function: Callable[..., Item], jobs: Iterable[Job]) -> list[Item]:
        """Run all the jobs, and return their results in the order of the jobs. Their labels are ignored."""
        numbered_jobs = (job._replace(label=number) for number, job in enumerate(jobs))
        results = dict(self.run(function, numbered_jobs))
        return [results[number] for number in range(len(results))]

    def prefetch(self, items: Iterable[Item]) -> Iterator[Item]:
        """Yield the items of a lazy iterable, making the next on a worker thread while the caller uses the last.

        Making an item must not warn, since a warning from a worker thread cannot point at the user's line.
        """
        waiting = iter(items)
        if self.executor is None or self.is_remote or self.workers == 1:
            yield from waiting
            return

        future = self.executor.submit(_take_next, waiting)
        while True:
            next_item = _wait_for_result(future)
            if not next_item:
                return
            future = self.executor.submit(_take_next, waiting)
            # Popping leaves no reference here, so the caller can free the item
            yield next_item.pop()


INLINE = Runner()  # runs jobs one by one in the calling thread, as work inside another job must


@contextmanager
def open_runner(n_jobs: int | None, client: Any = None, title: str | None = "aLDG") -> Iterator[Runner]:
    """Provide a runner on `n_jobs` threads, or on the cluster of a Dask `client`, with a bar if it has a `title`.

    An error or Ctrl-C leaves the `with` block at once. Threads that are in a job stop at their next `checkpoint`.
    """
    n_workers = count_workers(n_jobs, client)
    with ExitStack() as stack:
        stack.enter_context(one_blas_thread())
        progress = stack.enter_context(_progress_bar(title))

        if client is None:
            stop = threading.Event()
            stack.callback(stop.set)
            executor = ThreadPoolExecutor(
                n_workers, thread_name_prefix="sc_aldg", initializer=_set_stop_event, initargs=(stop,)
            )
            runner = Runner(executor, count_workers=lambda: n_workers, progress=progress)
        else:
            # Jobs are large on purpose: they carry their genes, so the scheduler can rerun those of a worker that dies
            stack.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("ignore", "Sending large graph")
            executor = client.get_executor(pure=False)
            runner = Runner(executor, count_workers=_cluster_thread_counter(client), progress=progress, client=client)

        try:
            yield runner
        except BaseException:
            executor.shutdown(wait=False)
            raise
        executor.shutdown()


def checkpoint() -> None:
    """Raise CancelledError in a worker thread whose run was interrupted. Long jobs call this between their steps."""
    if hasattr(_thread, "stop") and _thread.stop.is_set():
        raise CancelledError


def count_workers(n_jobs: int | None, client: Any = None) -> int:
    """Check `n_jobs` and `client`, and return the number of threads that they give. None or -1 means every core."""
    if client is not None:
        if not hasattr(client, "get_executor"):
            raise TypeError(f"`client` must be a dask.distributed.Client, not {type(client).__name__}.")
        if n_jobs is not None:
            raise ValueError("Pass `n_jobs` or `client`, not both: a cluster uses all its workers' threads.")
        n_threads: int = sum(client.nthreads().values())
        return max(n_threads, 1)  # the cluster's workers may not have started yet
    if n_jobs is None or n_jobs == -1:
        return _count_usable_cores()
    check_count("n_jobs", n_jobs)
    return int(n_jobs)


def _count_usable_cores() -> int:
    """Return the number of cores that this process may use: a job scheduler or a container's quota may grant few."""
    import joblib

    return int(joblib.cpu_count())


def _cluster_thread_counter(client: Any) -> Callable[[], int]:
    """Return a function that counts a cluster's threads, and asks the scheduler only a few times a second."""

    @lru_cache(maxsize=1)
    def count_in_interval(interval: int) -> int:
        """Ask the scheduler. The argument is only the cache's key, so an answer lasts until the interval ends."""
        return count_workers(None, client)

    return lambda: count_in_interval(int(time.monotonic() / _HEADCOUNT_SECONDS))


def _with_one_blas_thread(function: Callable[..., Item], *arguments: Any) -> Item:
    """Call a function on a cluster's worker as on a thread here. More threads would round sums differently."""
    with one_blas_thread():
        return function(*arguments)


def _set_stop_event(stop: threading.Event) -> None:
    """Give a new worker thread the event that `checkpoint` looks at."""
    _thread.stop = stop


def _take_next(items: Iterator[Item]) -> list[Item]:
    """Return the next item in a list of one, or an empty list if there is none. An item may itself be None."""
    return list(islice(items, 1))


def _wait_for_result(future: Future[Item]) -> Item:
    """Return the result of a future, waking up now and then to let Ctrl-C through."""
    while not future.done():
        with suppress(TimeoutError):
            future.exception(timeout=_WAKE_SECONDS)
    return future.result()


def _progress_bar(title: str | None) -> Any:
    """Return a tqdm bar of length 1, which shows only in a long run that someone is watching."""
    return tqdm(
        total=1.0,
        desc=title,
        bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left",
        delay=PROGRESS_DELAY,
        smoothing=0,  # the time left follows from the mean speed of the whole run
        leave=False,
        disable=title is None or not _is_watched(),
    )


def _is_watched() -> bool:
    """Return True in a notebook or a terminal, and False if the output goes to a log."""
    if "ipykernel" in sys.modules:
        return True
    return bool(sys.stderr and sys.stderr.isatty())
