"""Where the pilot has lately been, and so where to look for it next."""

from collections import deque
from itertools import takewhile
from statistics import median_low
from typing import NamedTuple

from sdr_cr.config import Settings
from sdr_cr.config.transmitter import margin_samples
from sdr_cr.frame import FrameLayout

_MEMORY_PILOTS = 32  # whose delays show the jitter
# A busy host starts some bursts late, each by another amount, and those still end in time. Only
# a delay that most of the latest few pilots agree on is the radios' own.
_VOTING_PILOTS = 5
_LEAST_OVERRUN_PILOTS = 3
_SCATTERED_OVERRUN_PILOTS = 16  # this many in a row that are too late need not agree
_LOST_FRAMES = 32  # that allowed power and had no pilot; no fade lasts so long
# The narrow search covers this much jitter either way. More would hold up the beam and the watch.
_MOST_JITTER_S, _MOST_JITTER_SAMPLES = 2.5e-4, 2048
_LEAST_SPARE_SAMPLES = 16
_CENTRED_SHARE = 0.75  # of pilot.max_offset_hz; an offset beyond it may soon drift out of reach
_RECENTRE_CYCLES = 0.25  # over the pilot


class Aim(NamedTuple):
    """The narrow search: its delays in samples, both included, and the middle of its offsets."""

    earliest: int
    latest: int
    cycles_per_sample: float


class PilotTrack:
    """`aim` is `home`, which the settings give, until a pilot is found elsewhere."""

    def __init__(self, settings: Settings, layout: FrameLayout) -> None:
        search, rate_hz = settings.pilot.search_samples, layout.rate_hz
        self.aim = self.home = Aim(-min(search, layout.guard_samples), search, 0.0)
        self.has_strayed = False  # a pilot has come outside the narrow search, at any time
        self.misses = 0  # frames in a row that allowed power and showed no pilot
        self.overrun_samples: int | None = None  # the delay, while it exceeds the margin
        self._guard_samples, self._pilot_samples = layout.guard_samples, len(layout.pilot)
        self._margin_samples = max(margin_samples(settings.transmitter, search, rate_hz), search)
        self._spare_samples = max(search, _LEAST_SPARE_SAMPLES)
        self._jitter_samples = max(
            min(round(_MOST_JITTER_S * rate_hz), _MOST_JITTER_SAMPLES), search
        )
        self._centred_cycles = _CENTRED_SHARE * settings.pilot.max_offset_hz / rate_hz
        self._delays: deque[int] = deque(maxlen=_MEMORY_PILOTS)
        self._offsets: deque[float] = deque(maxlen=_VOTING_PILOTS)
        self._middle = 0  # the delay that was last agreed on
        self._since_stray = _MEMORY_PILOTS  # pilots found since one was outside the narrow search

    @property
    def locked(self) -> bool:
        return bool(self._delays)

    @property
    def unsteady(self) -> bool:
        """Whether a pilot that is missed may well have come at another time."""
        return self.locked and (self.aim != self.home or self._since_stray < _MEMORY_PILOTS)

    @property
    def may_have_spilled(self) -> bool:
        """Whether the latest burst that was found, if it started on time, reached the window."""
        return self.locked and self._delays[-1] > self._margin_samples

    def found(self, delay_samples: int, cycles_per_sample: float, *, stray: bool) -> None:
        """Take a pilot. It is `stray` if only the wide search found it."""
        self.misses = 0
        self.has_strayed |= stray
        self._since_stray = 0 if stray else self._since_stray + 1
        self._delays.append(delay_samples)
        self._offsets.append(cycles_per_sample)
        if stray or self.aim is not self.home:
            self._take_aim()
        else:
            self.overrun_samples = None

    def missed(self) -> None:
        """The aim stays after a loss, since a transmitter that paused will come back there."""
        self.misses += 1
        if self.misses == _LOST_FRAMES:
            self._delays.clear()
            self._offsets.clear()
            self.overrun_samples = None

    def _take_aim(self) -> None:
        delays, home = list(self._delays), self.home
        voters = delays[-_VOTING_PILOTS:]
        median = median_low(voters)
        agreed = 2 * len(self._near(voters, median)) > len(voters)
        if agreed:
            self._middle = median
        near = self._near(delays, self._middle) or [median]
        earliest, latest = min(near), max(near)
        if home.earliest <= earliest and latest <= home.latest:
            earliest, latest = home.earliest, home.latest
        else:
            spare = max(self._spare_samples, (latest - earliest) // 2)
            earliest, latest = max(earliest - spare, -self._guard_samples), latest + spare
        cycles = median_low(self._offsets)
        if (
            abs(cycles) * self._pilot_samples < _RECENTRE_CYCLES
            or abs(cycles) < self._centred_cycles
        ):
            cycles = 0.0
        elif abs(cycles - self.aim.cycles_per_sample) * self._pilot_samples < _RECENTRE_CYCLES:
            cycles = self.aim.cycles_per_sample
        aim = Aim(earliest, latest, cycles)
        self.aim = home if aim == home else aim
        late = len(list(takewhile(lambda delay: delay > self._margin_samples, reversed(delays))))
        steadily = agreed and late >= max(len(voters), _LEAST_OVERRUN_PILOTS)
        overruns = steadily or late >= _SCATTERED_OVERRUN_PILOTS
        self.overrun_samples = median if overruns else None

    def _near(self, delays: list[int], middle: int) -> list[int]:
        return [delay for delay in delays if abs(delay - middle) <= self._jitter_samples]
