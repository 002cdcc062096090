"""Following the noise floor and the DC offset, without learning a primary as either.

Four things keep a primary out. Only windows that look like noise count. The floor does not rise
while such windows are as rare as missed detections. It rises by `sensing.noise_drift_db` at most.
And the threshold follows a rise only once a plan has allowed for its being a primary after all.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from sdr_cr.arrays import Complex
from sdr_cr.config import Settings
from sdr_cr.dsp.moments import Moments
from sdr_cr.dsp.weights import blend, mean_power
from sdr_cr.receiver.operating_point import OperatingPoint
from sdr_cr.theory.scenario import from_db, sensing_snr_db

# A band that stays busy at one steady level, just over the floor, is in the end taken as the floor.
_ESCAPE_S, _ESCAPE_WINDOWS, _ESCAPE_STEP = 30.0, 200, from_db(2)


class NoiseEvidence(NamedTuple):
    """A copy of what the tracker has seen, for the replanner."""

    level: float
    covariance: Complex | None  # of recent quiet windows, at level 1
    samples: int  # in that covariance
    energies: list[float]  # of recent quiet windows, over the level


class NoiseTracker:
    """`level` is the floor as a multiple of the operating point's noise covariance."""

    def __init__(self, settings: Settings, point: OperatingPoint) -> None:
        layout = point.scenario.layout
        reference = point.reference
        self.dc_known = reference is not None and reference.dc is not None
        self.dc = np.zeros(layout.channels, np.complex128)
        if reference is not None and reference.dc is not None:
            self.dc += reference.dc
        self.level = reference.start_level if reference else 1.0
        self._pinned = settings.sensing.noise_dbfs is not None
        self._free = settings.sensing.detector == "eigenvalue"  # no decision rests on the level
        self.level_known = reference is not None and (self._pinned or not self._free)
        self._follows = not self._pinned and settings.sensing.noise_drift_db > 0
        self._highest = min(
            from_db(settings.sensing.noise_drift_db), 1 + from_db(sensing_snr_db(settings)) / 2
        )
        frames_per_s = layout.rate_hz / layout.frame_samples
        self._escape_windows = max(_ESCAPE_WINDOWS, round(_ESCAPE_S * frames_per_s))
        self._dc_step_windows = min(max(16, round(frames_per_s)), 100)
        self._dc_samples = 16384 * self.dc_known
        self._dc_step = np.zeros_like(self.dc)
        self._dc_step_count = 0
        self._quiet_share = 0.0
        self._allowed = self.level
        self._stuck_level, self._stuck_count = 0.0, 0
        self._scatter = np.zeros((layout.channels,) * 2, np.complex128)
        self._scatter_samples = 0
        self._energies: deque[float] = deque(maxlen=128)

    def observe(
        self,
        point: OperatingPoint,
        window: Moments,
        covariance: Complex,
        energy: float,
        about_mean: float,
        coherence: float,
    ) -> None:
        """Take a sound window. For the eigenvalue detector, `energy` is its statistic."""
        offset = window.origin - self.dc + window.sums[-1] / window.count
        limit = point.quiet_limit * max(self.level, 1.0)
        noise_like = point.noise is not None and coherence < point.quiet_coherence
        quiet = noise_like and energy < limit
        if self._free:
            quiet = point.noise is not None and energy < (point.plan.threshold or 0)
        self._quiet_share += (quiet - self._quiet_share) / 64
        if not quiet:
            if not self.dc_known:
                self.dc += offset
            elif self._free or about_mean < limit:
                self._watch_dc_step(offset, about_mean * point.noise_power / window.count)
            if self._follows and not self._free:
                self._watch_stuck(point, energy if noise_like else math.inf)
            return
        self._dc_step_count = self._stuck_count = 0
        self._dc_samples = min(self._dc_samples + window.count, max(16 * window.count, 16384))
        self.dc += offset * (window.count / self._dc_samples)
        self.dc_known = True
        if self._free:
            if not self._pinned:
                self.level += (about_mean - self.level) * (1 / 8 if self.level_known else 1)
                self.level_known = True
            return
        self._energies.append(energy / self.level)
        if self._follows:
            if self._quiet_share > min(3 * (1 - point.plan.detection), 0.9):
                self._allowed = self._highest
            elif self._allowed == self._highest:  # held where it was, and free to fall
                self._allowed = self.level
            self.level = min(
                self.level + point.tracking_gain * (energy - self.level), self._allowed
            )
            # A primary that has faded on the sensing antennas may be loud on the others.
            if mean_power(point.precision, covariance) < limit:
                self._scatter = blend(self._scatter, 1.0, covariance, window.count / self.level)
                self._scatter_samples += window.count

    def _watch_dc_step(self, offset: Complex, variance: float) -> None:
        """A new DC offset stands still from window to window; a carrier near the centre turns."""
        change = offset - self._dc_step
        moved = np.vdot(change, change).real / len(change)
        size = np.vdot(offset, offset).real / len(change)
        if moved > 0.01 * size + 30 * variance or size < 30 * variance:
            self._dc_step, self._dc_step_count = offset, 0
        self._dc_step_count += 1
        if self._dc_step_count >= self._dc_step_windows:
            self.dc_known, self._dc_samples, self._dc_step_count = False, 0, 0

    def _watch_stuck(self, point: OperatingPoint, energy: float) -> None:
        """The bounded escape from a floor that stepped up, or drifted during a long burst."""
        if energy > min(self.level * _ESCAPE_STEP, self._highest):
            return
        if self._stuck_count and abs(math.log(energy / self._stuck_level)) > 2 * math.log(
            point.quiet_limit
        ):
            self._stuck_count = 0
        self._stuck_count += 1
        self._stuck_level += (energy - self._stuck_level) / self._stuck_count
        if self._stuck_count >= self._escape_windows:
            self.level = self._allowed = self._stuck_level
            self._stuck_count = 0

    def evidence(self) -> NoiseEvidence:
        """Hand over what has been seen. The covariance starts afresh once it is worth using."""
        samples, covariance = self._scatter_samples, None
        if samples >= 20_000 * len(self.dc):
            covariance = self._scatter / samples
            self._scatter.fill(0)
            self._scatter_samples = 0
        return NoiseEvidence(self.level, covariance, samples, list(self._energies))

    def window_changed(self) -> None:
        """Forget the spread of energies, which belongs to one window length."""
        self._energies.clear()
