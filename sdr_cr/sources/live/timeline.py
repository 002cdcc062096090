"""Finding lost samples: from a radio's timestamps where they make sense, else from the clock."""

import math

_DRIFT = 2e-4  # between a radio's crystal and the host's
_WINDOW_S = 0.5
_SHORTFALL_S = 0.05  # less than this is taken for buffering
_CATCHING_UP_S = 0.01
_SLACK_S = 0.25
_STRIKES = 3
_FORGIVE_AFTER = 1000  # good timestamps in a row


class Pace:
    """The count of samples against the host's clock. Times are monotonic seconds.

    *Lag* is the clock's time less the samples'. Buffering and a busy host raise it for a while;
    only loss, or a wrong rate, raises its minimum for good.
    """

    def __init__(self, rate_hz: float, start_s: float) -> None:
        self._rate_hz, self._start_s = rate_hz, start_s
        self._certain = self._estimated = 0  # samples
        self._usual_s = self._least_s = self._last_least_s = math.inf  # lags
        self._window_start_s = start_s

    def could_have_lost(self, samples: int, now_s: float) -> bool:
        """Whether there has been time for the radio to take that many more samples."""
        elapsed_s = (now_s - self._start_s) * (1 + _DRIFT) + _SLACK_S
        return self._certain + samples <= elapsed_s * self._rate_hz

    def estimate_loss(self, count: int, now_s: float) -> int:
        """Return, and count, the samples that seem to be missing before the `count` just read."""
        excess_s = self._lag_s(now_s) - count / self._rate_hz - min(self._usual_s, self._least_s)
        lost = round(max(excess_s, 0.0) * self._rate_hz)
        self._estimated += lost
        return lost

    def advance(self, samples: int, now_s: float) -> int:
        """Count samples, read or known to be lost. Return a lasting shortfall, once, else 0."""
        self._certain += samples
        self._least_s = min(self._least_s, self._lag_s(now_s))
        if now_s - self._window_start_s < _WINDOW_S:
            return 0
        least_s, earlier_s = self._least_s, self._last_least_s
        drift_s = _DRIFT * (now_s - self._window_start_s)
        self._usual_s = min(self._usual_s + drift_s, least_s)
        self._least_s, self._last_least_s, self._window_start_s = math.inf, least_s, now_s
        excess_s = min(least_s, earlier_s) - self._usual_s
        if excess_s < _SHORTFALL_S or least_s < earlier_s - _CATCHING_UP_S:
            return 0
        shortfall = round(excess_s * self._rate_hz)
        self._estimated += shortfall
        self._last_least_s -= excess_s
        return shortfall

    def _lag_s(self, now_s: float) -> float:
        return now_s - self._start_s - (self._certain + self._estimated) / self._rate_hz


class Stamps:
    """A stream's timestamps, believed only while they agree with its samples."""

    def __init__(self, rate_hz: float, *, usable: bool) -> None:
        self.usable = usable  # false once they have proved to be junk
        self.confirmed = False  # the last two agreed
        self._ns_per_sample = 1e9 / rate_hz
        self._last_ns: int | None = None
        self._since = 0  # samples from the last timestamp to the next read
        self._strikes = self._good = 0

    def next_ns(self) -> int | None:
        """Return the time of the next sample, if the clock has proved itself."""
        if self._last_ns is None or not self.confirmed:
            return None
        return self._last_ns + round(self._since * self._ns_per_sample)

    def check(self, time_ns: int, pace: Pace, now_s: float) -> int | None:
        """Take a read's timestamp. Return the samples lost before it; `None` if it is absurd."""
        last_ns, since = self._last_ns, self._since
        self._last_ns, self._since = time_ns, 0
        if last_ns is None:
            return 0
        lost = round((time_ns - last_ns) / self._ns_per_sample) - since
        if time_ns == last_ns and not self.confirmed:
            self.usable = False  # a constant: no sign of loss, and no clock
            return 0
        if -1 <= lost <= 1:  # a driver's rounding
            self.confirmed = True
            self._good += 1
            return 0
        if lost > 0 and pace.could_have_lost(lost, now_s):
            return lost
        self._strikes = 1 if self._good >= _FORGIVE_AFTER else self._strikes + 1
        self.usable, self.confirmed, self._good = self._strikes < _STRIKES, False, 0
        return None

    def advance(self, count: int) -> None:
        self._since += count

    def forget(self) -> None:
        """Start afresh after a loss of unknown length."""
        self._last_ns, self.confirmed = None, False
