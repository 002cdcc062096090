"""Stream time against the wall clock: when each sample was on the air, and how far behind we are.

Times are on `time.perf_counter`, and positions count lost samples too.
"""

import logging
import math
import select
import threading
import time
from collections import deque

from sdr_cr.frame import FrameLayout
from sdr_cr.notices import Warnings

_PACED_BLOCK_S = 0.002

_DRIFT = 2e-4  # between a radio's crystal and the host's; cheap ones are off by 1e-4
_JUDGED_S = 1.0  # longer than any driver's burst
_JITTER_S = 0.002  # of the least lag in that time, on a busy host
_SILENCE_S = 1.0
_LATE_WARNING_S = 0.02  # less is of no note beside the transmitter's own margins
_UNPLACED_WARNING_S = 3.0

_CHECK_S = 0.02  # of stream
_RUSH = 0.5  # a gain that is no jitter even once: the samples come at twice their rate
# The least gain that is a drain if it holds for this many checks, twice running. The longer spans
# see through bursts of delivery, and find slower drains.
_DRAINS = {1: 0.01, 5: 0.01, 25: 0.01, 250: 5 * _DRIFT}
_RECENT_CHECKS = 25  # a drain that has shown no gain for this many is over

_log = logging.getLogger(__name__)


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

    Samples cannot arrive before they were on the air, so the earliest arrival places the stream,
    and the *lag* of any other is how much later it came. The origin may move later only as far as
    two clocks can drift apart. Any more is lateness, however long it lasts: from here, samples
    that wait in a queue look just like fresh ones that follow an unseen loss.

    Drivers deliver in bursts, so only a lag that lasts a whole second counts.
    """

    paced = True

    def __init__(self, layout: FrameLayout) -> None:
        super().__init__(layout)
        self.placed = False
        self._catching_up = _CatchingUp()
        self._warnings = Warnings(_log)
        self._arrived_s = self._placed_s = math.inf
        # The second that is being judged: its start, the time spent in reads, and its least lag.
        self._since_s, self._reading_s, self._least_lag_s = math.inf, 0.0, math.inf
        self._late_s = 0.0  # the lag that lasts
        self._latest_origin_s = math.inf  # that drift allows, since samples were last on time
        self._recovered_s = -math.inf  # the same, as it stood when the lag last stepped down
        self._upstream_s = 0.0  # the part of it that is there before the samples reach the run
        self._backlog_s = 0.0

    def arrived(self, position: int, asked_s: float) -> float:
        now_s, stream_s = time.perf_counter(), position / self._rate_hz
        self.origin_s = min(self.origin_s, now_s - stream_s)
        lag_s = now_s - stream_s - self.origin_s
        if now_s - self._arrived_s > _SILENCE_S:
            # The source may have counted the silence as loss, and then deliver what it held back.
            self._catching_up = _CatchingUp()
        self._arrived_s = now_s
        self.placed = not self._catching_up.check(stream_s, self.origin_s)
        self._placed_s = now_s if self.placed else min(self._placed_s, now_s)
        self._least_lag_s = min(self._least_lag_s, lag_s)
        self._reading_s += now_s - asked_s
        self._since_s = min(self._since_s, asked_s)
        if (span_s := now_s - self._since_s) > _JUDGED_S and now_s - asked_s < span_s / 2:
            self._follow_drift(span_s)
            self._blame_lag(lag_s, waited=self._reading_s > span_s / 2)
            if now_s - self._placed_s > _UNPLACED_WARNING_S:
                self._warnings.warn(
                    "Samples keep coming faster than source.rate_hz, so their age is not known and "
                    "no transmitter will obey. Check the rate, unless a queue is being emptied."
                )
            self._since_s, self._reading_s, self._least_lag_s = now_s, 0.0, math.inf
        return 0.0

    def _follow_drift(self, span_s: float) -> None:
        """Move the origin with the slow changes of the lag, and leave its steps as lateness."""
        lag_s, most_s = self._least_lag_s, _DRIFT * span_s
        if lag_s <= _JITTER_S + most_s:
            self._late_s, self._recovered_s = 0.0, -math.inf
            self._latest_origin_s = self.origin_s
        self._latest_origin_s += most_s
        change_s = lag_s - self._late_s
        if abs(change_s) > _JITTER_S + most_s:
            self._late_s = lag_s
            self._recovered_s = self._latest_origin_s if change_s < 0 else -math.inf
        elif self.origin_s + lag_s <= self._recovered_s:
            # The queue has emptied, and what is left is the drift that its steps had hidden.
            self.origin_s += lag_s
        else:
            self.origin_s += max(-most_s, min(change_s, most_s))

    def _blame_lag(self, lag_s: float, *, waited: bool) -> None:
        """A run that mostly waits for its samples is not the cause, and cannot catch up."""
        least_s = self._least_lag_s
        self._upstream_s = least_s if waited else min(self._upstream_s, least_s)
        if least_s - self._upstream_s > max(0.1, 2 * self._frame_s):
            self._backlog_s = lag_s - self._upstream_s
        elif self._upstream_s > max(_LATE_WARNING_S, self._frame_s / 2):
            self._warnings.warn(
                "Samples are arriving %.0f ms late, and a transmitter will not obey a decision on "
                "a frame that has ended. If this lasts, check the link and source.rate_hz; if the "
                "source lost samples without saying so, restart the run.",
                1e3 * self._upstream_s,
            )

    def backlog_samples(self, position: int) -> int:
        backlog_s, self._backlog_s = self._backlog_s, 0.0
        return int(backlog_s * self._rate_hz)


class _CatchingUp:
    """Tells whether the origin is still moving earlier, as it does while a queue is being emptied.

    Until it stops, the queue's depth is not known, and old frames would pass for new. Jitter moves
    the origin too, but seldom twice running.
    """

    def __init__(self) -> None:
        self._origins_s: deque[float] = deque(maxlen=2 * max(_DRAINS) + 1)  # one for each check
        self._streams_s: deque[float] = deque(maxlen=self._origins_s.maxlen)
        self._verdict = True

    def check(self, stream_s: float, origin_s: float) -> bool:
        if not self._streams_s or stream_s - self._streams_s[-1] > _CHECK_S:
            self._origins_s.append(origin_s)
            self._streams_s.append(stream_s)
            held = len(self._origins_s) - 1
            self._verdict = (
                not held
                or self._gain(1, 0) > (_RUSH if held > 1 else _DRAINS[1])
                or any(
                    min(self._gain(checks, 0), self._gain(2 * checks, checks)) > least
                    for checks, least in _DRAINS.items()
                    if 2 * checks <= held and self._gain(min(checks, _RECENT_CHECKS), 0) > least
                )
            )
        return self._verdict

    def _gain(self, older: int, newer: int) -> float:
        """Return the seconds gained for each second of stream, between two checks counted back."""
        gained_s = self._origins_s[-1 - older] - self._origins_s[-1 - newer]
        return gained_s / (self._streams_s[-1 - newer] - self._streams_s[-1 - older])
