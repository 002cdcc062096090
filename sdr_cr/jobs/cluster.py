"""Jobs on a Dask cluster. Dask sends code both ways, so its scheduler must be trusted."""

import ctypes
import logging
import queue
import time
from collections import deque
from collections.abc import Generator, Iterable
from dataclasses import dataclass
from typing import Any, Generic

from sdr_cr.errors import RunError
from sdr_cr.jobs.job import PROGRESS_PERIOD_S, Job, Lost, Progress, T, run_counting
from sdr_cr.jobs.scheduler import Scheduler, connected
from sdr_cr.jobs.version import code_digest

_RECOUNT_PERIOD_S = 1.0  # workers may join and leave at any time
_JOBS_PER_THREAD = 2  # one running and one waiting, so that the network idles no thread
_SAME_INSTALL = "Install the same sdr-cr on the scheduler and on every worker, and restart them."

_log = logging.getLogger(__name__)


@dataclass
class _Task(Generic[T]):
    """What a worker is sent. Being one opaque object, it is not searched for Dask's own keys."""

    index: int
    job: Job[T]
    code: str
    alone: bool = False  # nothing else of ours runs beside it

    def __call__(self) -> tuple[T, int]:
        if code_digest() != self.code:
            raise RunError(f"A worker runs another version of sdr-cr. {_SAME_INSTALL}")
        steps = ctypes.c_int64()
        return run_counting(self.job, steps), steps.value


class _Capacity:
    """How many jobs the cluster should hold at once."""

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._threads: int | None = None
        self._due_s = 0.0

    def jobs(self) -> int:
        if time.monotonic() >= self._due_s:
            threads = self._scheduler.threads()
            if not threads and self._threads != 0:
                _log.warning("The scheduler has no workers. Waiting for `dask worker` to join.")
            self._threads, self._due_s = threads, time.monotonic() + _RECOUNT_PERIOD_S
        return _JOBS_PER_THREAD * (self._threads or 1)


def run_on_cluster(
    jobs: Iterable[Job[T]], progress: Progress, address: str
) -> Generator[tuple[int, T | Lost], None, None]:
    """Dask itself gives a dead worker's jobs to others, and gives up on one after several deaths.

    It blames every job that the worker held, so a job that it gives up on is tried again alone.
    """
    fresh = (_Task(index, job, code_digest()) for index, job in enumerate(jobs))
    suspects: deque[_Task[T]] = deque()
    held: dict[Any, _Task[T]] = {}  # by future
    ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
    finished_steps = 0
    with connected(address, lambda: progress(finished_steps)) as scheduler:
        capacity = _Capacity(scheduler)

        def submit(task: _Task[T]) -> None:
            future = scheduler.submit(task)
            held[future] = task
            future.add_done_callback(ended.put)

        while True:
            most = capacity.jobs()
            scheduler.check()
            if suspects and not held:
                submit(suspects.popleft())
            elif not suspects and not any(task.alone for task in held.values()):
                while len(held) < most and (task := next(fresh, None)):
                    submit(task)
            progress(finished_steps)
            if not held:
                return
            try:
                future = ended.get(timeout=PROGRESS_PERIOD_S)
            except queue.Empty:
                continue
            try:
                outcome = _outcome(future, scheduler)
            except _NotReady:
                future.add_done_callback(ended.put)
                continue
            task = held.pop(future)
            future.release()
            if not isinstance(outcome, Lost):
                finished_steps += outcome[1]
                yield task.index, outcome[0]
            elif task.alone:
                yield task.index, outcome
            else:
                task.alone = True
                suspects.append(task)


class _NotReady(Exception):
    """A result died with its worker before it was fetched, and is being made again."""


def _outcome(future: Any, scheduler: Scheduler) -> tuple[Any, int] | Lost:
    """Return a finished job's result and its steps."""
    from distributed import KilledWorker

    try:
        result, steps = future.result(timeout=PROGRESS_PERIOD_S)
    except KilledWorker:
        return Lost()
    except Exception as error:
        missing = error if isinstance(error, ImportError) else error.__cause__
        if isinstance(missing, ImportError) or "deserializ" in str(error):
            raise RunError(f"The cluster cannot load the job. {_SAME_INSTALL}") from None
        if future.status == "error":  # the job's own
            raise
        raise (_NotReady() if isinstance(error, TimeoutError) else scheduler.gone()) from None
    return result, steps
