"""A long simulation as independent runs of a fixed length, so that the cores do not change it."""

import os
from collections.abc import Callable
from functools import partial

from sdr_cr import jobs
from sdr_cr.config import Settings, override
from sdr_cr.config.loading import named_files
from sdr_cr.receiver.algorithms import Algorithms
from sdr_cr.simulation.loop import ClosedLoop, load_kernels
from sdr_cr.simulation.score import Score
from sdr_cr.user_code import UserCode, forget

# Long enough for the ledger's allowance, and the time that it takes to learn, to count for little.
_STREAM_FRAMES = 5000


def _lengths(frames: int) -> list[int]:
    return [min(_STREAM_FRAMES, frames - start) for start in range(0, frames, _STREAM_FRAMES)]


def _score_stream(settings: Settings, stream: int, frames: int, algorithms: Algorithms) -> Score:
    loop = ClosedLoop(settings, stream, algorithms=algorithms, first_frame=stream * _STREAM_FRAMES)
    for _ in loop.frames(frames):
        jobs.step()
    return loop.score


def _job(
    settings: Settings, stream: int, frames: int, code: UserCode
) -> tuple[Score, list[str | None]]:
    algorithms = code.load()
    try:
        return _score_stream(settings, stream, frames, algorithms), algorithms.faults()
    finally:
        forget()  # or a function's own state would depend on which streams this worker was given


def with_absolute_paths(settings: Settings) -> Settings:
    """A cluster's workers have another working directory."""
    paths = named_files(settings)
    return override(settings, {key: os.path.abspath(path) for key, path in paths.items() if path})


def simulate_here(settings: Settings, frames: int, algorithms: Algorithms) -> Score:
    """Score `frames` frames in this process."""
    total = Score()
    for stream, length in enumerate(_lengths(frames)):
        total.merge(_score_stream(settings, stream, length, algorithms))
    return total


def simulate_in_jobs(
    settings: Settings,
    frames: int,
    code: UserCode,
    progress: Callable[[int], None],
    scheduler: str | None = None,
) -> Score:
    """Score the same frames on every core."""
    job = partial(_job, with_absolute_paths(settings), code=code.absolute())
    pieces = [partial(job, *each) for each in enumerate(_lengths(frames))]
    if scheduler is None:
        load_kernels(settings)
    total, algorithms = Score(), code.load()
    for score, faults in jobs.run_all(pieces, progress, scheduler):
        total.merge(score)
        algorithms.report(faults)
    return total
