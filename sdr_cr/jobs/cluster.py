"""Jobs on a Dask cluster. Dask sends code both ways, so its scheduler must be trusted."""

import ctypes
import logging
import queue
import time
import warnings
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Generic

from sdr_cr.errors import InputError, RunError
from sdr_cr.jobs.job import PROGRESS_PERIOD_S, Job, Lost, Progress, T, run_counting
from sdr_cr.jobs.version import code_digest

_CONNECT_TIMEOUT_S = 10  # long enough for a scheduler that was started a moment ago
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

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address
        self._threads: int | None = None
        self._due_s = 0.0

    def jobs(self) -> int:
        if time.monotonic() >= self._due_s:
            try:
                threads = sum(self._client.nthreads().values())
            except (OSError, RuntimeError, AttributeError, CancelledError):
                raise _gone(self._address) from None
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
    with _connected(address) as client:
        capacity = _Capacity(client, address)

        def submit(task: _Task[T]) -> None:
            future = client.submit(task, pure=False)
            held[future] = task
            future.add_done_callback(ended.put)

        while True:
            most = capacity.jobs()
            if client.status != "running":
                raise _gone(address)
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
                outcome = _outcome(future, address)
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


def _outcome(future: Any, address: str) -> tuple[Any, int] | Lost:
    """Return a finished job's result and its steps."""
    from distributed import KilledWorker

    try:
        result, steps = future.result(timeout=PROGRESS_PERIOD_S)
    except KilledWorker:
        return Lost()
    except TimeoutError:
        if future.status == "error":  # the job's own
            raise
        raise _NotReady from None
    except CancelledError:
        raise _gone(address) from None
    except Exception as error:
        missing = error if isinstance(error, ImportError) else error.__cause__
        if isinstance(missing, ImportError) or "deserializ" in str(error):
            raise RunError(f"The cluster cannot load the job. {_SAME_INSTALL}") from None
        raise
    return result, steps


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask, which is not installed. Run: pip install 'sdr-cr[cluster]'"
        ) from None
    if not address.strip():  # Dask would start a cluster of its own
        raise InputError("--scheduler is empty. Give an address, as in tcp://127.0.0.1:8786.")
    # Dask logs tracebacks for faults that are raised here in plain words.
    logging.getLogger("distributed").setLevel(logging.CRITICAL + 1)
    try:
        with warnings.catch_warnings(record=True) as caught:
            client = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (ValueError, TypeError, AssertionError) as error:
        raise InputError(
            f"--scheduler {address} cannot be used: {str(error).rstrip('.')}. "
            "Give an address, as in tcp://127.0.0.1:8786."
        ) from None
    except (OSError, RuntimeError):
        raise RunError(
            f"No Dask scheduler answers at {address}. Check the address, and that "
            "`dask scheduler` is running there."
        ) from None
    for warning in caught:  # such as that the cluster's libraries differ from these
        _log.warning("%s", warning.message)
    try:
        yield client
    finally:
        client.close()


def _gone(address: str) -> RunError:
    return RunError(f"The Dask scheduler at {address} has gone. Start it, and run this again.")
