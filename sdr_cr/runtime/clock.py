"""Stream time against the wall clock: when each sample was on the air, and how far behind we are.

Times are on `time.perf_counter`, and positions count lost samples too.
"""

import math
import select
import threading
import time

from sdr_cr.frame import FrameLayout

_PACED_BLOCK_S = 0.002


class Clock:
    """No clock at all: an unpaced replay, which has no deadlines and drops nothing."""

    paced = False
    placed = True  # whether `origin_s` can be trusted

    def __init__(self, layout: FrameLayout) -> None:
        self._rate_hz = layout.rate_hz
        self._frame_s = layout.frame_samples / layout.rate_hz
        self.origin_s = math.inf  # of sample 0
        self.awaited = 0  # the position at which the next message is due
        self.block_samples = 1 << 62  # the most to read at a time

    def arrived(self, position: int, asked_s: float) -> float:
        """Take a read that began at `asked_s` and ends at `position`; return the delay so far."""
        return 0.0

    def backlog_samples(self, position: int) -> int:
        """Return how many samples to drop, if the run has fallen too far behind."""
        return 0


class PacedClock(Clock):
    """Holds a file or simulation to its sample rate."""

    paced = True

    def __init__(self, layout: FrameLayout, stop: threading.Event) -> None:
        super().__init__(layout)
        self._stop = stop
        # A core that sleeps can take milliseconds to wake, so it stays up before each message.
        self.awake_s = 0.005
        self.block_samples = math.ceil(_PACED_BLOCK_S * layout.rate_hz)  # as a radio delivers them

    def arrived(self, position: int, asked_s: float) -> float:
        self.origin_s = min(self.origin_s, asked_s)
        due_s = self.origin_s + position / self._rate_hz
        ahead_s = max(self.awaited - position, 0) / self._rate_hz
        while (early_s := due_s - time.perf_counter()) > 0 and not self._stop.is_set():
            if (spare_s := early_s + ahead_s - self.awake_s) > 0:
                time.sleep(min(early_s, spare_s, 0.1))
            else:
                select.select((), (), (), 0)  # returns at once, but lets other threads run
        return max(-early_s, 0.0)

    def backlog_samples(self, position: int) -> int:
        behind_s = time.perf_counter() - self.origin_s - position / self._rate_hz
        return int(behind_s * self._rate_hz) if behind_s > max(0.1, 2 * self._frame_s) else 0


class LiveClock(Clock):
    """Follows a source that keeps its own time.

    Samples cannot arrive before they were on the air, so the earliest arrival places the stream.
    Drivers deliver in bursts, so only a lag that lasts a whole second counts as a backlog.
    """

    paced = True
    _PLACING_S = 0.02
    _DRIFT = 2e-4  # between the radio's clock and the host's

    def __init__(self, layout: FrameLayout) -> None:
        super().__init__(layout)
        self._since_s, self._reading_s, self._least_lag_s = math.inf, 0.0, math.inf
        self._backlog_s = 0.0
        self.placed, self._checked = False, (0, math.inf)  # a position, and the origin then

    def arrived(self, position: int, asked_s: float) -> float:
        now_s = time.perf_counter()
        origin_s = now_s - position / self._rate_hz
        self.origin_s = min(self.origin_s, origin_s)
        if (stream_s := (position - self._checked[0]) / self._rate_hz) > self._PLACING_S:
            # While samples that had queued up are being read, the origin races backwards, and
            # old frames would pass for new.
            racing = self._checked[1] - self.origin_s > stream_s / 2
            self.placed, self._checked = not racing, (position, self.origin_s)
        elif math.isinf(self._checked[1]):
            self._checked = position, self.origin_s
        self._least_lag_s = min(self._least_lag_s, origin_s - self.origin_s)
        self._reading_s += now_s - asked_s
        self._since_s = min(self._since_s, asked_s)
        if (span_s := now_s - self._since_s) > 1 and now_s - asked_s < span_s / 2:
            if self._reading_s > span_s / 2:  # mostly waiting, so the lag is the source's own
                self.origin_s += self._least_lag_s
            else:
                self.origin_s += min(self._least_lag_s, self._DRIFT * span_s)
                if self._least_lag_s > max(0.1, 2 * self._frame_s):
                    self._backlog_s = origin_s - self.origin_s
            self._since_s, self._reading_s, self._least_lag_s = now_s, 0.0, math.inf
        return 0.0

    def backlog_samples(self, position: int) -> int:
        backlog_s, self._backlog_s = self._backlog_s, 0.0
        return int(backlog_s * self._rate_hz)
