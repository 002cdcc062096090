"""Following the noise floor, without learning a primary as the floor.

Four things keep a primary out. Only windows that look like noise count. The floor does not rise
while such windows are as rare as missed detections. It rises by `sensing.noise_drift_db` at most.
And the threshold follows a rise only once a plan has allowed for its being a primary after all.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from sdr_cr.arrays import Complex, from_db
from sdr_cr.dsp.weights import blend, mean_power
from sdr_cr.dsp.window import WindowMeasures
from sdr_cr.noise.limits import NoiseLimits
from sdr_cr.noise.reference import NoiseReference
from sdr_cr.noise.whitening import Whitening

# A band that stays busy at one steady level, just over the floor, is in the end taken as the floor.
_ESCAPE_S, _ESCAPE_WINDOWS, ESCAPE_STEP = 30.0, 200, from_db(2)
_QUIET_MEMORY_WINDOWS = 64  # for the share of quiet windows, which is then known to about 6 %
# The floor may rise only while quiet windows are this many times as common as missed detections,
_MISSES_MARGIN = 3
_MOST_LIFT = 0.02  # and so common that those lift it by under 0.1 dB,
_ALWAYS_QUIET_SHARE = 0.9  # or while nearly all windows are quiet.
_FREE_LEVEL_GAIN = 1 / 8  # no decision rests on the level then, so it may follow quickly
_COVARIANCE_SAMPLES = 20_000  # for each channel: the noise's shape is then known to about 1 %
_ENERGIES_KEPT = 128


class NoiseEvidence(NamedTuple):
    """A copy of what the tracker has seen, for the replanner."""

    level: float
    covariance: Complex | None  # of recent quiet windows, at level 1
    samples: int  # in that covariance
    energies: list[float]  # of recent quiet windows, over the level


class SoundWindow(NamedTuple):
    """A whole, valid and unclipped window."""

    measures: WindowMeasures
    covariance: Complex  # (M, M)
    samples: int
    narrow: bool  # a narrow signal stands out of its spectrum


class NoiseTracker:
    """`level` is the floor, as a multiple of the covariance that is whitened for.

    It never rises over `highest_level`. If that is `None`, it stays where the reference puts it.
    """

    def __init__(
        self,
        channels: int,
        reference: NoiseReference | None,
        frames_per_s: float,
        highest_level: float | None,
        *,
        level_known: bool,
    ) -> None:
        self.level = reference.start_level if reference else 1.0
        self.level_known = level_known
        self._highest = highest_level
        self._escape_windows = max(_ESCAPE_WINDOWS, round(_ESCAPE_S * frames_per_s))
        self._quiet_share = 0.0
        self._allowed = self.level
        self._stuck_level, self._stuck_count = 0.0, 0
        self._quiet_sums = np.zeros((channels, channels), np.complex128)
        self._quiet_samples = 0
        self._energies: deque[float] = deque(maxlen=_ENERGIES_KEPT)

    def quiet_limit(self, limits: NoiseLimits) -> float:
        """Return the whitened energy that a window of noise stays under."""
        return limits.quiet_energy * max(self.level, 1.0)

    def observe(
        self, window: SoundWindow, whitening: Whitening, limits: NoiseLimits, miss: float
    ) -> None:
        """Take a window, for a detector that rests on the level and misses this often."""
        measures = window.measures
        limit = self.quiet_limit(limits)
        featureless = measures.coherence < limits.quiet_coherence and not window.narrow
        quiet = featureless and measures.energy < limit
        self._quiet_share += ((1.0 if quiet else 0.0) - self._quiet_share) / _QUIET_MEMORY_WINDOWS
        if not quiet:
            if self._highest is not None and featureless:
                self._watch_stuck(measures.energy, limits, self._highest)
            return
        self._stuck_count = 0
        margin = max(_MISSES_MARGIN, (1 - self._quiet_share) * limits.missed_energy / _MOST_LIFT)
        mostly_noise = self._quiet_share > min(margin * miss, _ALWAYS_QUIET_SHARE)
        if mostly_noise:
            self._energies.append(measures.energy / self.level)
        if self._highest is None:
            return
        if mostly_noise:
            self._allowed = self._highest
        elif self._allowed == self._highest:  # held where it was, and free to fall
            self._allowed = self.level
        followed = self.level + limits.tracking_gain * (measures.energy - self.level)
        self.level = min(followed, self._allowed)
        # A primary that has faded on the sensing antennas may be loud on the others. One
        # channel has no shape to follow.
        if (
            len(window.covariance) > 1
            and mean_power(whitening.precision, window.covariance) < limit
        ):
            weight = window.samples / self.level
            self._quiet_sums = blend(self._quiet_sums, 1.0, window.covariance, weight)
            self._quiet_samples += window.samples

    def follow_freely(self, energy: float) -> None:
        """Take the energy of a window that a scale-free detector has called quiet."""
        self.level += (energy - self.level) * (_FREE_LEVEL_GAIN if self.level_known else 1)
        self.level_known = True

    def _watch_stuck(self, energy: float, limits: NoiseLimits, highest: float) -> None:
        """The bounded escape from a floor that stepped up, or drifted during a long burst."""
        if energy > min(self.level * ESCAPE_STEP, highest):
            return
        steady = 2 * math.log(limits.quiet_energy)
        if self._stuck_count and abs(math.log(energy / self._stuck_level)) > steady:
            self._stuck_count = 0
        self._stuck_count += 1
        self._stuck_level += (energy - self._stuck_level) / self._stuck_count
        if self._stuck_count >= self._escape_windows:
            self.level = self._allowed = self._stuck_level
            self._stuck_count = 0

    def evidence(self) -> NoiseEvidence:
        """Hand over what has been seen. The covariance starts afresh once it is worth using."""
        samples, covariance = self._quiet_samples, None
        if samples >= _COVARIANCE_SAMPLES * len(self._quiet_sums):
            covariance = self._quiet_sums / samples
            self._quiet_sums.fill(0)
            self._quiet_samples = 0
        return NoiseEvidence(self.level, covariance, samples, list(self._energies))

    def window_changed(self) -> None:
        """Forget the spread of energies, which belongs to one window length."""
        self._energies.clear()
