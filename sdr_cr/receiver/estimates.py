"""Running estimates of the slow statistics: `R_ps`, `R_ss` and the primary's activity."""

import numpy as np

from sdr_cr.arrays import Complex
from sdr_cr.dsp.weights import blend, mean_power
from sdr_cr.messages import Plan

_MEMORY_FRAMES = 512  # over which Rayleigh fading averages out to about 4 %
# Fading seldom gives ten times the mean power. A gain step does, and must not swamp the mean.
_MOST_OVER_MEAN = 10
_SETTLED_FRAMES = 8  # before which a mean is too rough to judge anything by
_LEAST_CONTRAST = 0.3  # of detection over false alarm; with less, a call says little of activity
_PRIOR_FRAMES = 50  # what the settings' activity counts for


class RunningCovariance:
    """A mean of ``(M, M)`` matrices in full-scale units, which forgets slowly."""

    def __init__(self, channels: int) -> None:
        self.mean = np.zeros((channels, channels), np.complex128)
        self.count = 0
        self._power, self._identity = 0.0, np.eye(channels, dtype=np.complex128)

    def add(self, covariance: Complex, factor: float = 1.0) -> None:
        power = factor * mean_power(self._identity, covariance)
        self.count += 1
        gain = 1 / min(self.count, _MEMORY_FRAMES)
        settled = self.count > _SETTLED_FRAMES and power > 0
        scale = min(1.0, _MOST_OVER_MEAN * self._power / power) if settled else 1.0
        self._power += gain * (scale * power - self._power)
        self.mean = blend(self.mean, 1 - gain, covariance, gain * scale * factor)


class Estimates:
    """`mean` arrays are replaced, never changed, so another thread may keep one."""

    def __init__(self, channels: int, activity: float) -> None:
        self.sensed = RunningCovariance(channels)  # noise plus primary, in busy windows
        self.beside_pilot = RunningCovariance(channels)  # the same, while the secondary sends
        self.direct = RunningCovariance(channels)  # h h^H at peak power
        self._activity = activity
        self._calls = _PRIOR_FRAMES

    @property
    def interference(self) -> RunningCovariance:
        """Noise plus `R_ps`, from where the data is if it can be seen there."""
        enough = self.beside_pilot.count >= max(_SETTLED_FRAMES, self.sensed.count // 4)
        return self.beside_pilot if enough or not self.sensed.count else self.sensed

    @property
    def activity(self) -> float:
        return min(max(self._activity, 0.0), 1.0)

    def count_call(self, busy: bool, plan: Plan) -> None:
        """Take an idle or busy call, allowing for how often the plan's calls are wrong."""
        contrast = plan.detection - plan.false_alarm
        if contrast > _LEAST_CONTRAST:
            self._calls = min(self._calls + 1, _MEMORY_FRAMES)
            unbiased = ((1.0 if busy else 0.0) - plan.false_alarm) / contrast
            self._activity += (unbiased - self._activity) / self._calls
