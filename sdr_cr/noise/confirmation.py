"""Confirming the noise reference after a source was reopened, perhaps with another gain.

At a lower gain a primary can lie just where the noise was. Several antennas give it away by their
coherence. With one, the level must be just what it was, the samples must be Gaussian, and this must
last until a signal has come and gone, or else for some seconds.
"""

import math

from sdr_cr.arrays import Complex64, from_db
from sdr_cr.dsp.window import WindowMeasures
from sdr_cr.noise.limits import NoiseLimits
from sdr_cr.noise.trust import fourth_moment, least_fourth_moment

_FEWEST_WINDOWS = 16  # of noise, and on one antenna as many again after a signal
_PATIENCE_S = 5.0  # of noise with no signal between, on one antenna
_SAME_LEVEL = from_db(0.25)  # a radio that is opened with the same gain comes back this close
_DEVIATIONS = 5  # which chance exceeds less than once in a million
_SIGNAL = 2.0  # times the quiet limit: a window this loud is no stray noise


class Confirmation:
    """`level` is the whitened energy that noise had before the source was reopened."""

    def __init__(self, level: float, antennas: int, frames_per_s: float) -> None:
        self.confirmed = False
        self._level, self._antennas = level, antennas
        self._patience = max(2 * _FEWEST_WINDOWS, round(_PATIENCE_S * frames_per_s))
        self._saw_less = False
        self.start_again()

    def start_again(self) -> None:
        self._windows = self._samples = 0
        self._energy = self._moment = self._coherence = 0.0
        self._needed = _FEWEST_WINDOWS if self._antennas > 1 else self._patience

    def too_low(self) -> None:
        """Take a window that is under what the noise was: the gain has fallen, at least then."""
        self._saw_less = True
        self.start_again()

    def observe(
        self, measures: WindowMeasures, samples: Complex64, limits: NoiseLimits, *, narrow: bool
    ) -> None:
        """Take a sound window, and some of its ``(n, K)`` samples."""
        energy = measures.about_mean / self._level
        if energy > limits.quiet_energy or narrow:
            signal = energy > _SIGNAL * limits.quiet_energy
            if signal and self._windows >= _FEWEST_WINDOWS and not self._saw_less:
                self._needed = min(self._needed, self._windows + _FEWEST_WINDOWS)
            return
        deviation = math.sqrt(limits.variance)
        if self._antennas == 1 and energy * _SAME_LEVEL < 1 - _DEVIATIONS * deviation:
            self.too_low()
            return
        self._windows += 1
        self._samples += samples.size
        self._energy += energy
        self._coherence += measures.coherence
        self._moment += fourth_moment(samples - samples.mean(axis=0))
        if self._windows < self._needed:
            return
        if self._antennas > 1:
            self.confirmed = self._coherence / self._windows < limits.quiet_coherence
        else:
            allowed = math.log(_SAME_LEVEL) + _DEVIATIONS * deviation / math.sqrt(self._windows)
            same = abs(math.log(self._energy / self._windows)) < allowed
            least = least_fourth_moment(self._samples, len(samples))
            self.confirmed = same and self._moment / self._windows > least
        self.start_again()
