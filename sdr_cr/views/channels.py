"""Which parts of a wide band were in use, and when, from the decisions of a run with sub-bands."""

from typing import NamedTuple

import numpy as np

from sdr_cr.messages import Decision, Occupancy
from sdr_cr.views.units import percent

_KEPT_STRETCHES = 4  # of each sub-band; the rest are only counted
# Neighbours are one channel if they were busy together for this share of the busier one's time.
_TOGETHER = 0.5


class Channel(NamedTuple):
    """Neighbouring sub-bands that are busy at the same times. The times are a typical one's."""

    low_hz: float  # from the centre of the band
    high_hz: float
    busy_share: float  # of the frames
    stretches: int
    first_s: list[tuple[float, float]]  # the start and the end of the first few stretches

    def band(self, centre_hz: float | None) -> str:
        if centre_hz:
            low, high = ((centre_hz + edge) / 1e6 for edge in (self.low_hz, self.high_hz))
            return f"{low:.7g} to {high:.7g} MHz"
        return f"{self.low_hz / 1e6:+.4g} to {self.high_hz / 1e6:+.4g} MHz"

    def times(self, most: int = _KEPT_STRETCHES) -> str:
        shown = self.first_s[:most]
        spans = ", ".join(f"{start:.4g}-{end:.4g}" for start, end in shown)
        more = f", ... ({self.stretches:,} stretches)" if self.stretches > len(shown) else ""
        return f"{spans} s{more}"

    def line(self, centre_hz: float | None, most: int) -> str:
        return f"{self.band(centre_hz)}, {percent(self.busy_share)} busy: {self.times(most)}"


class ChannelUse:
    """Its memory does not grow with the run, and a frame like the last costs one comparison."""

    def __init__(self) -> None:
        self._calls: list[Occupancy] = []  # of the last frame
        self._frames = self._alike_frames = 0  # in all, and since the calls last changed
        self._rate_hz = self._end_s = 0.0
        self._start(0)

    def _start(self, subbands: int) -> None:
        self._busy = np.zeros(subbands, bool)
        self._busy_frames = np.zeros(subbands, np.int64)
        self._with_next_frames = np.zeros(max(subbands - 1, 0), np.int64)
        self._stretches = np.zeros(subbands, np.int64)
        self._first_s: list[list[list[float]]] = [[] for _ in range(subbands)]

    def add(self, decision: Decision) -> None:
        """Take the next frame. One that has another number of sub-bands than the first is left."""
        calls = decision.subband_occupancy
        if not calls or (self._calls and len(calls) != len(self._calls)):
            return
        if not self._calls:
            self._start(len(calls))
            self._rate_hz = decision.rate_hz
        if calls != self._calls:
            self._settle()
            busy = np.array([call == "busy" for call in calls])
            begun = busy & ~self._busy
            self._stretches += begun
            start_s = decision.start_sample / decision.rate_hz
            for index in np.flatnonzero(begun & (self._stretches <= _KEPT_STRETCHES)):
                self._first_s[index].append([start_s, start_s])
            self._calls, self._busy = list(calls), busy
        self._frames += 1
        self._alike_frames += 1
        self._end_s = (decision.start_sample + decision.frame_samples) / decision.rate_hz

    def _settle(self) -> None:
        """Book the frames since the calls last changed."""
        busy = self._busy
        self._busy_frames[busy] += self._alike_frames
        self._with_next_frames[busy[:-1] & busy[1:]] += self._alike_frames
        self._alike_frames = 0
        for index in np.flatnonzero(busy & (self._stretches <= _KEPT_STRETCHES)):
            self._first_s[index][-1][1] = self._end_s

    def channels(self) -> list[Channel]:
        """Return the channels that were ever busy, the busiest first."""
        if not self._frames:
            return []
        self._settle()
        frames = self._busy_frames
        apart = self._with_next_frames <= _TOGETHER * np.maximum(frames[:-1], frames[1:])
        edges_hz = np.linspace(-0.5, 0.5, len(frames) + 1) * self._rate_hz
        found = []
        for members in np.split(np.arange(len(frames)), np.flatnonzero(apart) + 1):
            # The busiest may hold a spur as well, and those at the edges only a burst's skirts.
            typical = members[frames[members].argsort()[len(members) // 2]]
            if frames[typical]:
                found.append(
                    Channel(
                        low_hz=float(edges_hz[members[0]]),
                        high_hz=float(edges_hz[members[-1] + 1]),
                        busy_share=int(frames[typical]) / self._frames,
                        stretches=int(self._stretches[typical]),
                        first_s=[(start, end) for start, end in self._first_s[typical]],
                    )
                )
        return sorted(found, key=lambda channel: -channel.busy_share)
