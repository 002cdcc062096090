"""Jobs on this machine's cores.

The standard library's pools cannot say which job a dead worker held, and either hang or fail every
job. Here each worker has its own pipe and its own counter, so that its death harms no other.
"""

import contextlib
import ctypes
import logging
import multiprocessing
import os
import signal
import sys
import traceback
from collections import deque
from collections.abc import Generator, Iterable
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from typing import Any

from sdr_cr.children import end_with_parent
from sdr_cr.jobs.job import PROGRESS_PERIOD_S, Job, Lost, Progress, T, run_counting

# One death may be a stray kill, and two bad luck. Three are the job's own doing.
_MAX_DEATHS = 3

_log = logging.getLogger(__name__)


@dataclass
class _Task:
    index: int
    job: Job[Any]
    deaths: int = 0


@dataclass
class _Raised:
    error: Exception


class _Worker:
    """A process that runs one task at a time. The `first` says when kernels are being compiled."""

    def __init__(self, *, first: bool) -> None:
        # Forking keeps the loaded kernels, but is safe only on Linux.
        context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        self.steps: ctypes.c_int64 = context.RawValue(ctypes.c_int64)
        self.pipe, theirs = context.Pipe()
        self._process = context.Process(
            target=_serve, args=(theirs, self.steps, os.getpid(), first)
        )
        self._process.start()
        theirs.close()

    def give(self, job: Job[Any]) -> None:
        self.steps.value = 0
        with contextlib.suppress(ConnectionError):  # it is dead, which `answer` will find
            self.pipe.send(job)

    def has_ended(self) -> bool:
        """Whether the job is over. A dead worker's pipe stays open if a child of its own has it."""
        return bool(not self._process.is_alive() or self.pipe.poll())

    def answer(self) -> Any:
        """Return the result of a job that has ended, or `Lost` if the worker died."""
        with contextlib.suppress(EOFError, OSError):
            if self.pipe.poll():
                return self.pipe.recv()
        return Lost()

    def close(self) -> None:
        self._process.kill()
        self._process.join()
        self._process.close()
        self.pipe.close()


def cores() -> int:
    """Return how many cores this process may use, which `taskset` can lower."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def run_on_cores(
    jobs: Iterable[Job[T]], progress: Progress
) -> Generator[tuple[int, T | Lost], None, None]:
    fresh = (_Task(index, job) for index, job in enumerate(jobs))
    again: deque[_Task] = deque()
    idle: list[_Worker] = []
    busy: dict[_Worker, _Task] = {}
    most_workers, finished_steps = cores(), 0
    finished: list[tuple[int, T | Lost]] = []
    try:
        while True:
            while len(busy) < most_workers and (
                task := again.pop() if again else next(fresh, None)
            ):
                worker = idle.pop() if idle else _Worker(first=not busy)
                busy[worker] = task
                worker.give(task.job)
            yield from finished  # only now, so that no worker waits for the caller
            finished.clear()
            progress(finished_steps + sum(worker.steps.value for worker in busy))
            if not busy:
                return
            wait([worker.pipe for worker in busy], PROGRESS_PERIOD_S)
            for worker in [worker for worker in busy if worker.has_ended()]:
                result, task = worker.answer(), busy[worker]
                if isinstance(result, _Raised):
                    raise result.error
                del busy[worker]
                if isinstance(result, Lost):
                    worker.close()
                    task.deaths += 1
                    if task.deaths < _MAX_DEATHS:
                        _log.warning("A worker process died. Its job is being run again.")
                        again.append(task)
                        continue
                else:
                    finished_steps += worker.steps.value
                    idle.append(worker)
                finished.append((task.index, result))
    finally:
        for worker in (*idle, *busy):
            worker.close()


def _serve(pipe: Connection, steps: ctypes.c_int64, parent_pid: int, first: bool) -> None:
    """A worker's whole life."""
    end_with_parent(parent_pid)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to act on
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    logger = logging.getLogger("sdr_cr")  # the parent says what there is to say, once
    if first:
        logging.getLogger("sdr_cr.jit").handlers = logger.handlers
    logger.handlers, logger.propagate = [logging.NullHandler()], False
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            job = pipe.recv()
            try:
                result = run_counting(job, steps)
            except Exception as error:
                error.add_note(traceback.format_exc())  # a traceback does not cross the pipe
                result = _Raised(error)
            with contextlib.suppress(AttributeError, OSError):  # it may be closed
                sys.stdout.flush()  # what the job printed, since a worker ends by being killed
            pipe.send(result)
