"""From a sensing window to an occupancy. Only positive evidence of an idle band gives `idle`."""

import math
from dataclasses import dataclass, field

import numpy as np

from sdr_cr.arrays import Complex, Complex64, Samples, from_db, to_complex64
from sdr_cr.config import Settings
from sdr_cr.dsp.clipping import RAIL
from sdr_cr.dsp.excerpt import Excerpt
from sdr_cr.dsp.moments import Moments
from sdr_cr.dsp.periodogram import BINS
from sdr_cr.dsp.window import WindowMeasures, measure_window
from sdr_cr.messages import Occupancy
from sdr_cr.noise.confirmation import Confirmation
from sdr_cr.noise.dc import DcTracker, follow_mean, window_mean
from sdr_cr.noise.narrow import NarrowCheck
from sdr_cr.noise.remarks import CLIPPED, REOPENED, Remarks
from sdr_cr.noise.tracker import ESCAPE_STEP, NoiseEvidence, NoiseTracker, SoundWindow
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
# With no reference, the noise is no higher than the quietest window. One 6 dB over that is busy.
_PLAIN_SIGNAL = 4.0
_QUIETEST_RISE = 1.0002  # for each window, so that one dip in the gain is forgotten in the end
_NO_LEVEL = 1e-12  # of the reference: lower than any segment's own power, yet no division by zero
_SHIFTED = 1.05  # a mean that adds less to the energy than this is no step in the DC offset
_LEVEL_WINDOWS = 64  # idle ones, whose mean energy a reopened source must come back to
_DB_RANGE_PER_DEVIATION = 35  # steady noise spans 8 of its relative deviations, at 4.3 dB each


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
        reference, self._rate_hz = point.reference, layout.rate_hz
        self._frames_per_s = frames_per_s = layout.rate_hz / layout.frame_samples
        self._dc = DcTracker(
            layout.channels, reference.dc if reference else None, layout.frame_samples, frames_per_s
        )
        self._tracker = NoiseTracker(
            layout.channels,
            reference,
            frames_per_s,
            highest_level,
            level_known=reference is not None and (self._pinned or not detector.scale_free),
        )
        self._sums = Moments(layout.channels, watch_rails=True)
        self._kept: list[Complex64] = []  # the window's samples, if the detector reads them
        self._sensed = np.array(layout.sensed, np.intp)
        self._excerpt = Excerpt(layout.channels)
        self._expected_samples = point.plan.sensing_samples
        self._rail = RAIL * (settings.source.full_scale or math.inf)
        covariance = point.whitening.covariance
        self._noise_powers = np.maximum(covariance.diagonal().real, 1e-6 * covariance.real.max())
        self._narrow = NarrowCheck(
            self._sensed, covariance, reference.spectrum if reference else None
        )
        self._remarks = Remarks(frames_per_s)
        self._confirmation: Confirmation | None = None
        self._idle_energy, self._idle_windows = self._tracker.level, 0
        self._quietest = math.inf
        self._covariance = np.zeros((layout.channels,) * 2, np.complex128)
        self._whitened = np.zeros((len(layout.sensed),) * 2, np.complex128)
        self._doubt = 0
        self._learnable: WindowMeasures | None = None
        self._reading = Reading()
        self._under_threshold = False
        self.low_windows = 0  # in a row, far under the reference
        self._note_noise()

    def _note_noise(self) -> None:
        tracker = self._tracker
        self.noise = NoiseNow(self._dc.offset, self._dc.known, tracker.level, tracker.level_known)

    def evidence(self) -> NoiseEvidence:
        return self._tracker.evidence()

    def plan_changed(self) -> None:
        self._tracker.window_changed()

    def reopened(self) -> None:
        """The gain may have changed, so call nothing idle until the noise is heard as it was."""
        if not self._detector.scale_free:
            antennas = len(self._sensed)
            self._confirmation = Confirmation(self._idle_energy, antennas, self._frames_per_s)

    def start(self) -> None:
        self._sums.start(self._dc.offset)
        self._excerpt.start(self._expected_samples)
        self._kept = []

    def add(self, samples: Samples, last: bool) -> None:
        self._sums.add(samples, last)
        self._excerpt.add(samples, last)
        if self._detector.reads_samples:
            self._kept.append(to_complex64(samples)[:, self._sensed])

    def judge(self, point: OperatingPoint, gap: bool) -> Reading:
        """Return what the window showed. `gap` says that samples were lost since the last one."""
        sums, whitening, threshold = self._sums, point.whitening, point.plan.threshold
        self._reading = reading = Reading(samples=sums.count)
        self._expected_samples = point.plan.sensing_samples
        self._learnable = None
        level = self._threshold_level(point)
        if point.noise is not None and self._tracker.level_known:
            reading.noise_dbfs = 10 * math.log10(whitening.noise_power * level)
        if threshold is None or sums.count < 2:
            return reading
        measures = WindowMeasures(
            *measure_window(
                sums.sums, sums.count, self._dc.known, self._sensed,
                whitening.sensed_white, whitening.floors, self._covariance, self._whitened,
            )
        )  # fmt: skip
        if not (measures.power > 0 and measures.energy > 0):
            reading.flags.append("invalid")
            return reading
        reading.energy_dbfs = 10 * math.log10(measures.power)
        if sums.clipped or sums.peak >= self._rail or self._excerpt.piled_up:
            reading.flags.append("clipped")
        if point.noise is not None and (limit := self._detector.busy_energy(threshold, level)):
            # What the raw energy would have to be, spread over the channels as it is now.
            reading.threshold_dbfs = 10 * math.log10(measures.power * limit / measures.energy)
        if gap:
            return reading
        reading.covariance = self._covariance
        if point.noise is None:
            self._learnable, self._under_threshold = measures, False
            plain = measures.about_mean > _PLAIN_SIGNAL * point.limits.quiet_energy * self._quietest
            if plain or "clipped" in reading.flags:
                reading.occupancy = "busy"
            return reading
        window = Window(self._whitened, measures.energy, level, lambda: self._samples(point, level))
        statistic = self._detector.statistic(window)
        if math.isnan(statistic):
            reading.flags.append("user_error")
        else:
            reading.occupancy = self._call(point, reading, measures, statistic > threshold)
            if statistic > threshold and self._learnable is not None:
                if self._detector.scale_free:
                    reading.loud = statistic > threshold * _LOUD_STATISTIC
                else:
                    reading.loud = measures.energy > level * point.limits.loud_energy
        return reading

    def _threshold_level(self, point: OperatingPoint) -> float:
        """The noise level that the threshold stands on: never higher than the plan allows for."""
        level = self._tracker.level
        if point.noise is None or self._detector.scale_free:
            return level
        if (least := point.noise.reference.least_level) > 1:
            return max(least, min(level, point.noise.ceiling))
        # The reference stands until tracking can tell the floor from it.
        return (
            1.0 if abs(level - 1) < point.limits.level_jitter else min(level, point.noise.ceiling)
        )

    def _samples(self, point: OperatingPoint, level: float) -> Complex64:
        x = np.concatenate(self._kept)
        x -= self._sums.origin[self._sensed] if self._dc.known else x.mean(axis=0)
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
        clipped = "clipped" in reading.flags
        if not clipped:
            self._learnable, self._under_threshold = measures, not over
        if over:
            return "busy"
        if self._finds_narrow(point):
            reading.flags.append("narrowband")
            return "busy"
        if self._doubt:
            self._doubt -= 1
            reading.flags.append("below_noise")
        elif measures.coherence > limits.idle_coherence:
            reading.flags.append("coherent")
        elif self._confirmation is not None or (
            not self._dc.known
            and self._dc.in_doubt(self._sums, self._noise_powers * measures.about_mean)
        ):
            reading.flags.append("unconfirmed")
        elif not clipped:
            return "idle"
        return "unknown"

    def _finds_narrow(self, point: OperatingPoint) -> bool:
        sums = self._sums
        dc = sums.origin if self._dc.known else window_mean(sums).astype(np.complex64)
        # To a scale-free detector the level means nothing, so each segment is its own measure.
        level = _NO_LEVEL if self._detector.scale_free else self._tracker.level
        return self._narrow.finds(self._excerpt, dc, point.whitening.floors, level)

    def learn(self, point: OperatingPoint) -> None:
        """Take in the last window. This is kept apart so that it delays no decision."""
        reading, measures = self._reading, self._learnable
        if reading.occupancy == "idle":
            self._remarks.windows = 0
        else:
            self._remark(point)
        if measures is None:
            if self._confirmation is not None and self.low_windows:
                self._confirmation.too_low()
        elif point.noise is None:
            self._quietest = min(self._quietest * _QUIETEST_RISE, measures.about_mean)
            self._dc.guess(self._sums)
        elif self._detector.scale_free:
            self._follow_dc(measures, quiet=self._under_threshold, quiet_about_mean=True)
            if self._under_threshold:
                self._narrow.learn()
                if not self._pinned and "narrowband" not in reading.flags:
                    self._tracker.follow_freely(measures.about_mean)
        else:
            self._learn_level(point, measures)
        self._note_noise()

    def learn_guard(self, sums: Moments) -> None:
        """Take the sums of the guard after the window. They tell a slow carrier from DC sooner."""
        self._dc.guard(sums)

    def _learn_level(self, point: OperatingPoint, measures: WindowMeasures) -> None:
        limits, limit = point.limits, self._tracker.quiet_limit(point.limits)
        narrow = "narrowband" in self._reading.flags
        # A window just over the threshold can still move the floor, so it must be noise too.
        checked = self._under_threshold or measures.energy < limit * ESCAPE_STEP
        if checked and not self._under_threshold:
            narrow = self._finds_narrow(point)
        quiet = measures.energy < limit and measures.coherence < limits.quiet_coherence
        self._follow_dc(measures, quiet=quiet, quiet_about_mean=measures.about_mean < limit)
        if self._confirmation is not None:
            samples = self._excerpt.samples[:, self._sensed]
            self._confirmation.observe(measures, samples, limits, narrow=narrow)
            if self._confirmation.confirmed:
                self._confirmation = None
            return
        if quiet:
            self._narrow.learn()
        if self._reading.occupancy == "idle":
            self._idle_windows = min(self._idle_windows + 1, _LEVEL_WINDOWS)
            self._idle_energy += (measures.about_mean - self._idle_energy) / self._idle_windows
        window = SoundWindow(measures, self._covariance, self._sums.count, narrow)
        self._tracker.observe(window, point.whitening, limits, 1 - point.plan.detection)

    def _follow_dc(self, measures: WindowMeasures, *, quiet: bool, quiet_about_mean: bool) -> None:
        dc, sums = self._dc, self._sums
        if quiet:
            dc.quiet(sums, self._excerpt, self._noise_powers, measures.about_mean)
        elif not dc.known:
            dc.guess(sums)
        elif quiet_about_mean and measures.energy > measures.about_mean * _SHIFTED:
            dc.shifted(sums, self._excerpt, self._noise_powers * measures.about_mean)

    def _remark(self, point: OperatingPoint) -> None:
        """Say why a run is of no use, once that is clear."""
        reading, remarks = self._reading, self._remarks
        if "clipped" in reading.flags:
            remarks.warnings.once(CLIPPED)
        if point.noise is None or reading.energy_dbfs is None:
            return
        if self._confirmation is not None:
            remarks.warnings.once(REOPENED)
        if remarks.not_idle(reading.energy_dbfs):
            narrow_hz = None
            if "narrowband" in reading.flags:
                narrow_hz = self._narrow.peak_cycles_per_sample * self._rate_hz
            chance_range_db = _DB_RANGE_PER_DEVIATION * math.sqrt(point.limits.variance)
            remarks.explain(reading.flags, narrow_hz, chance_range_db)


def warm_up_sensor() -> None:
    """Call the kernels that only a `Sensor` uses."""
    excerpt, identity = Excerpt(1), np.ones((1, 1), np.complex128)
    excerpt.start(BINS)
    excerpt.add(np.zeros((BINS, 1), np.complex64), last=True)
    origin = np.zeros(1, np.complex64)
    NarrowCheck(np.zeros(1, np.intp), identity, None).finds(excerpt, origin, np.ones(1), 1.0)
    follow_mean(np.zeros(1, np.complex128), origin, identity, 1, 0.0)
