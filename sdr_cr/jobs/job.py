"""What a job is, and how it counts its progress, wherever it runs."""

from collections.abc import Callable
from contextvars import ContextVar
from ctypes import c_int64
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")

Job = Callable[[], T]
Progress = Callable[[int], None]  # gets the steps so far, and may raise to stop the jobs

# How often progress is reported, which is also how soon Ctrl-C takes effect.
PROGRESS_PERIOD_S = 0.1

_steps: ContextVar[c_int64 | None] = ContextVar("steps", default=None)


@dataclass(frozen=True)
class Lost:
    """Stands for the result of a job whose worker died every time that it was tried."""

    reason: str = (
        "The worker process died each time that it ran this. Check that memory has not run out, "
        "and that no code of your own crashes or exits."
    )


def step(count: int = 1) -> None:
    """Report progress from inside a job. Anywhere else it does nothing."""
    if (steps := _steps.get()) is not None:
        steps.value += count


def inside_job() -> bool:
    return _steps.get() is not None


def run_counting(job: Job[T], steps: c_int64) -> T:
    """Run `job` here, with its calls of `step` added to `steps`."""
    token = _steps.set(steps)
    try:
        return job()
    finally:
        _steps.reset(token)
