"""Each sub-band's occupancy and power through a run of any length, in a few hundred time bins."""

import numpy as np

from sdr_cr.arrays import Real
from sdr_cr.messages import Decision

_MOST_BINS = 1024


class SubbandHistory:
    """When the bins are full, each two are joined, so that no short burst is dropped."""

    def __init__(self) -> None:
        self.times_s: list[float] = []  # at which each bin starts
        self._sums: list[Real] = []  # (3, B): busy frames, unknown frames, and powers
        self._frames: list[int] = []
        self._bin_frames = 1

    def add(self, time_s: float, decision: Decision) -> None:
        calls, powers = decision.subband_occupancy, decision.subband_power_scale
        if not calls or not powers or len(calls) != len(powers):
            return
        if self._sums and len(calls) != self._sums[0].shape[1]:
            return
        if not self._frames or self._frames[-1] >= self._bin_frames:
            if len(self._frames) == _MOST_BINS:
                self._join_pairs()
            self.times_s.append(time_s)
            self._sums.append(np.zeros((3, len(calls))))
            self._frames.append(0)
        self._sums[-1] += ([x == "busy" for x in calls], [x == "unknown" for x in calls], powers)
        self._frames[-1] += 1

    def _join_pairs(self) -> None:
        self._bin_frames *= 2
        self.times_s = self.times_s[::2]
        self._sums = [a + b for a, b in zip(self._sums[::2], self._sums[1::2], strict=True)]
        self._frames = [self._bin_frames] * len(self._sums)

    def means(self) -> tuple[Real, Real, Real]:
        """Return the busy share, the unknown share and the mean power, each ``(bins, B)``."""
        means = np.array(self._sums) / np.array(self._frames)[:, None, None]
        return means[:, 0], means[:, 1], means[:, 2]
