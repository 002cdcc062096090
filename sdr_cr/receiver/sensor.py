"""From a sensing window to an occupancy. Only positive evidence of an idle band gives `idle`."""

import math
from dataclasses import dataclass, field

import numpy as np

from sdr_cr.arrays import Complex, Complex64, Samples, from_db, to_complex64
from sdr_cr.config import Settings
from sdr_cr.dsp.moments import Moments
from sdr_cr.dsp.window import WindowMeasures, measure_window
from sdr_cr.messages import Occupancy
from sdr_cr.noise.tracker import NoiseEvidence, NoiseTracker, SoundWindow
from sdr_cr.receiver.detectors import Detector, Window
from sdr_cr.receiver.operating_point import OperatingPoint
from sdr_cr.receiver.scenario import sensing_snr_db

# After the level was far under the reference, a signal at low gain may pass for noise, so a few
# more windows must agree before one is believed.
_LONGEST_DOUBT = 8
# A scale-free statistic this far over its threshold is no false alarm.
_LOUD_STATISTIC = 1.5
# The floor is never followed up by more than this share of the primary's mean power.
_MOST_RISE_SHARE = 0.5


@dataclass(slots=True)
class Reading:
    """What one window showed."""

    occupancy: Occupancy = "unknown"
    flags: list[str] = field(default_factory=list)
    energy_dbfs: float | None = None
    threshold_dbfs: float | None = None
    noise_dbfs: float | None = None
    samples: int = 0
    covariance: Complex | None = None  # (M, M), if the window was whole and valid
    loud: bool = False  # far over the threshold, and so no false alarm


@dataclass(slots=True)
class NoiseNow:
    """The noise as it is tracked, for the stages that follow the sensor."""

    dc: Complex  # (M,)
    dc_known: bool
    level: float  # as a multiple of the operating point's noise covariance
    level_known: bool


class Sensor:
    """Call `start`, `add` the window's samples, `judge` it, and then let the sensor `learn`."""

    def __init__(self, settings: Settings, point: OperatingPoint, detector: Detector) -> None:
        layout, sensing = point.scenario.layout, settings.sensing
        self._detector = detector
        self._pinned = sensing.noise_dbfs is not None
        highest_level = None
        if not self._pinned and sensing.noise_drift_db > 0:
            primary_level = 1 + from_db(sensing_snr_db(settings)) * _MOST_RISE_SHARE
            highest_level = min(from_db(sensing.noise_drift_db), primary_level)
        self._tracker = NoiseTracker(
            layout.channels,
            point.reference,
            layout.rate_hz / layout.frame_samples,
            highest_level,
            level_known=point.reference is not None and (self._pinned or not detector.scale_free),
        )
        self._sums = Moments(layout.channels, watch_rails=True)
        self._kept: list[Complex64] = []  # the window's samples, if the detector reads them
        self._sensed = np.array(layout.sensed, np.intp)
        self._covariance = np.zeros((layout.channels,) * 2, np.complex128)
        self._whitened = np.zeros((len(layout.sensed),) * 2, np.complex128)
        self._doubt = 0
        self._learnable: WindowMeasures | None = None
        self._under_threshold = False
        self.low_windows = 0  # in a row, far under the reference

    @property
    def noise(self) -> NoiseNow:
        tracker = self._tracker
        return NoiseNow(tracker.dc.offset, tracker.dc.known, tracker.level, tracker.level_known)

    def evidence(self) -> NoiseEvidence:
        return self._tracker.evidence()

    def plan_changed(self) -> None:
        self._tracker.window_changed()

    def start(self) -> None:
        self._sums.start(self._tracker.dc.offset)
        self._kept = []

    def add(self, samples: Samples, last: bool) -> None:
        self._sums.add(samples, last)
        if self._detector.reads_samples:
            self._kept.append(to_complex64(samples)[:, self._sensed])

    def judge(self, point: OperatingPoint, gap: bool) -> Reading:
        """Return what the window showed. `gap` says that samples were lost since the last one."""
        sums, whitening, threshold = self._sums, point.whitening, point.plan.threshold
        reading = Reading(samples=sums.count)
        self._learnable = None
        level = self._threshold_level(point)
        if point.noise is not None and self._tracker.level_known:
            reading.noise_dbfs = 10 * math.log10(whitening.noise_power * level)
        if threshold is None or sums.count < 2:
            return reading
        measures = WindowMeasures(
            *measure_window(
                sums.sums, sums.count, self._tracker.dc.known, self._sensed,
                whitening.sensed_white, whitening.floors, self._covariance, self._whitened,
            )
        )  # fmt: skip
        if not (measures.power > 0 and measures.energy > 0):
            reading.flags.append("invalid")
            return reading
        reading.energy_dbfs = 10 * math.log10(measures.power)
        if sums.clipped:
            reading.flags.append("clipped")
        if point.noise is not None and (limit := self._detector.busy_energy(threshold, level)):
            # What the raw energy would have to be, spread over the channels as it is now.
            reading.threshold_dbfs = 10 * math.log10(measures.power * limit / measures.energy)
        if gap:
            return reading
        reading.covariance = self._covariance
        if point.noise is None:
            self._learnable, self._under_threshold = measures, False
            return reading
        window = Window(self._whitened, measures.energy, level, lambda: self._samples(point, level))
        statistic = self._detector.statistic(window)
        if math.isnan(statistic):
            reading.flags.append("user_error")
        else:
            reading.occupancy = self._call(point, reading, measures, statistic > threshold)
            if reading.occupancy == "busy" and self._learnable is not None:
                if self._detector.scale_free:
                    reading.loud = statistic > threshold * _LOUD_STATISTIC
                else:
                    reading.loud = measures.energy > level * point.limits.quiet_energy**2
        return reading

    def _threshold_level(self, point: OperatingPoint) -> float:
        """The noise level that the threshold stands on: never higher than the plan allows for."""
        level = self._tracker.level
        if point.noise is None or self._detector.scale_free:
            return level
        # The reference stands until tracking can tell the floor from it.
        return (
            1.0 if abs(level - 1) < point.limits.level_jitter else min(level, point.noise.ceiling)
        )

    def _samples(self, point: OperatingPoint, level: float) -> Complex64:
        x = np.concatenate(self._kept)
        x -= self._sums.origin[self._sensed] if self._tracker.dc.known else x.mean(axis=0)
        return x @ (point.whitening.sensed_white.T / math.sqrt(level)).astype(np.complex64)

    def _call(
        self, point: OperatingPoint, reading: Reading, measures: WindowMeasures, over: bool
    ) -> Occupancy:
        """Return the occupancy of a whole window, given if it is `over` the threshold."""
        limits = point.limits
        lowest = limits.low_energy * self._tracker.level
        if measures.about_mean < lowest and not self._detector.scale_free:
            self.low_windows += 1
            self._doubt = min(self._doubt + 1, _LONGEST_DOUBT)
            reading.flags.append("below_noise")
            return "unknown"
        self.low_windows = 0
        # Under a signal the channels differ by their fading, so only a silent one is dead then.
        faint = not over and measures.weakest < limits.dead_share * measures.about_mean
        if faint or measures.weakest == 0:
            reading.flags.append("dead_channel")
            return "busy" if over else "unknown"
        if not self._sums.clipped:
            self._learnable, self._under_threshold = measures, not over
        if over:
            return "busy"
        if self._doubt:
            self._doubt -= 1
            reading.flags.append("below_noise")
        elif measures.coherence > limits.idle_coherence:
            reading.flags.append("coherent")
        elif not self._sums.clipped:
            return "idle"
        return "unknown"

    def learn(self, point: OperatingPoint) -> None:
        """Let the tracker see the last window. This is kept apart so that it delays no decision."""
        if self._learnable is None:
            return
        sums, tracker = self._sums, self._tracker
        change = sums.origin - tracker.dc.offset + sums.sums[-1] / sums.count
        window = SoundWindow(self._learnable, self._covariance, change, sums.count)
        if point.noise is None or self._detector.scale_free:
            quiet = self._under_threshold
            tracker.observe_called(window, point.whitening, quiet=quiet, pinned=self._pinned)
        else:
            tracker.observe(window, point.whitening, point.limits, 1 - point.plan.detection)
