"""From a sensing window to an occupancy. Only positive evidence of an idle band gives `idle`."""

import math

import numpy as np

from sdr_cr.config import Settings
from sdr_cr.dsp.moments import Moments
from sdr_cr.dsp.window import measure_window
from sdr_cr.messages import Occupancy
from sdr_cr.receiver.operating_point import OperatingPoint
from sdr_cr.receiver.tracker import NoiseTracker

# After the level was far under the reference, a signal at low gain may pass for noise, so a few
# more windows must agree before one is believed.
_LONGEST_DOUBT = 8


class Sensor:
    """Judges windows. After `judge`, its attributes describe the last one."""

    def __init__(self, settings: Settings, point: OperatingPoint) -> None:
        layout = point.scenario.layout
        self.tracker = NoiseTracker(settings, point)
        self.window = Moments(layout.channels, watch_rails=True)
        self.covariance = np.zeros((layout.channels,) * 2, np.complex128)
        self.sound = False  # whether `covariance` is that of a whole, valid window
        self.loud = False  # whether it is far over the threshold, and so no false alarm
        self.energy_dbfs: float | None = None
        self.threshold_dbfs: float | None = None
        self.noise_dbfs: float | None = None
        self.low_windows = 0  # in a row, far under the reference
        self._sensed = np.array(layout.sensed, np.intp)
        self._by_eigenvalue = settings.sensing.detector == "eigenvalue"
        self._doubt = 0
        self._learnable: tuple[float, float, float] | None = None

    def start(self) -> None:
        self.window.start(self.tracker.dc)

    def judge(self, point: OperatingPoint, flags: list[str]) -> Occupancy:
        """Return the window's occupancy, and add to `flags` whatever is wrong with it."""
        window, tracker, noise = self.window, self.tracker, point.noise
        self.sound = self.loud = False
        self.energy_dbfs = self.threshold_dbfs = self.noise_dbfs = self._learnable = None
        level = tracker.level
        if noise is not None and tracker.level_known:
            if not self._by_eigenvalue:  # the reference stands until tracking tells them apart
                level = 1.0 if abs(level - 1) < point.level_scatter else min(level, noise.ceiling)
            self.noise_dbfs = 10 * math.log10(point.noise_power * level)
        threshold = point.plan.threshold
        if threshold is None or window.count < 2:
            return "unknown"
        power, statistic, about_mean, weakest, coherence = measure_window(
            window.sums, window.count, tracker.dc_known, self._sensed, point.sensed_white,
            point.floors, self._by_eigenvalue, self.covariance,
        )  # fmt: skip
        if not (power > 0 and statistic > 0):
            flags.append("invalid")
            return "unknown"
        self.energy_dbfs = 10 * math.log10(power)
        if window.clipped:
            flags.append("clipped")
        if noise is not None and not self._by_eigenvalue:
            threshold *= level
            # What the raw energy would have to be, spread over the channels as it is now.
            self.threshold_dbfs = 10 * math.log10(power * threshold / statistic)
        if "gap" in flags:
            return "unknown"
        self.sound = True
        if noise is None:
            self._learnable = statistic, about_mean, coherence
            return "unknown"

        low = not self._by_eigenvalue and about_mean < point.low_limit * tracker.level
        dead = not low and weakest < point.dead_limit * about_mean * (statistic <= threshold)
        self.low_windows = self.low_windows + 1 if low else 0
        if low or dead or weakest == 0:
            flags.append("below_noise" if low else "dead_channel")
            self._doubt = min(self._doubt + low, _LONGEST_DOUBT)
            return "busy" if statistic > threshold and not low else "unknown"
        if not window.clipped:
            self._learnable = statistic, about_mean, coherence
        if statistic > threshold:
            sure = threshold * 1.5 if self._by_eigenvalue else level * point.quiet_limit**2
            self.loud = statistic > sure and not window.clipped
            return "busy"
        if self._doubt:
            self._doubt -= 1
            flags.append("below_noise")
        elif coherence > point.idle_coherence:
            flags.append("coherent")
        elif not window.clipped:
            return "idle"
        return "unknown"

    def learn(self, point: OperatingPoint) -> None:
        """Let the tracker see the last window. This is kept apart so that it delays no decision."""
        if self._learnable is not None:
            self.tracker.observe(point, self.window, self.covariance, *self._learnable)
