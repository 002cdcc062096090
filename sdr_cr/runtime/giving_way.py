"""Letting a helper thread work only in short turns, so that the stream's thread keeps its time.

Python's threads share one interpreter lock and have no priorities. Against a thread that is busy,
the stream's gets the lock for under half of the time, and each hand-over costs a wake-up. A few
milliseconds of a helper's work would then make a run of short frames late.
"""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

_TURN_S = 2e-4  # a tenth of the default budget for a decision
_REST_S = 1e-3  # in which the stream makes up for that turn, even at four fifths of full load


@contextmanager
def giving_way(until_s: float) -> Iterator[None]:
    """Make this thread rest after each short turn of the block's work.

    From `until_s` on, by `time.perf_counter`, the work is overdue and runs at full speed. Turns end
    at function calls, which Python reports to a thread's profile hook. If a profiler has that hook,
    it keeps it.
    """
    if sys.getprofile() is not None:
        yield
        return
    turn_end_s = time.perf_counter() + _TURN_S

    def on_call(*_: object) -> None:
        nonlocal turn_end_s
        if turn_end_s < time.perf_counter() < until_s:
            time.sleep(_REST_S)
            turn_end_s = time.perf_counter() + _TURN_S

    sys.setprofile(on_call)
    try:
        yield
    finally:
        sys.setprofile(None)
