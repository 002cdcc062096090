"""Independent pieces of work on every core, with progress, and a prompt stop."""

import logging
import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from sdr_cr.errors import RunError

T = TypeVar("T")

_steps: Any = None  # in a worker: the count that all of them share


def step(count: int = 1) -> None:
    """Report progress from inside a piece of work."""
    if _steps is not None:
        with _steps.get_lock():
            _steps.value += count
        parent = multiprocessing.parent_process()
        if parent is not None and os.getppid() != parent.pid:  # it was killed
            os._exit(1)


def _start_worker(steps: Any) -> None:
    global _steps
    _steps = steps
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    logging.disable(logging.WARNING)  # the parent says what there is to say, once


def run_all(pieces: Sequence[Callable[[], T]], progress: Callable[[int], None]) -> list[T]:
    """Return each piece's result. `progress` gets the steps so far, and may raise to stop."""
    # Forking keeps the loaded kernels, but is safe only on Linux.
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    steps = context.Value("q", 0)
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    with ProcessPoolExecutor(min(cores, len(pieces)), context, _start_worker, (steps,)) as pool:
        try:
            futures = [pool.submit(piece) for piece in pieces]
            while wait(futures, timeout=0.1).not_done:
                progress(steps.get_obj().value)
            return [future.result() for future in futures]
        except BrokenProcessPool:
            raise RunError("A worker process died. Check that memory has not run out.") from None
        except BaseException:
            for child in multiprocessing.active_children():
                child.terminate()
            raise
