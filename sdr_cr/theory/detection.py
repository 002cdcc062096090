"""What a detector faces, and what the planner needs to know of its errors."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Protocol

import numpy as np

from sdr_cr.arrays import Complex, Real
from sdr_cr.theory.fading import Fade


@dataclass(frozen=True, kw_only=True)
class SensingModel:
    """The primary and the noise on the K sensing antennas, after whitening across them."""

    snr_eigenvalues: tuple[float, ...]  # of the primary's covariance
    snr_eigenvectors: Complex | None = field(default=None, compare=False)  # (K, K), as columns
    rayleigh: bool = True
    uncertainty: float = 1.0  # the true noise is within this factor of the reference, either way
    # The threshold has followed the floor up by this factor, and that rise may be a weak primary.
    rise: float = 1.0
    # The noise energy of N samples has the relative variance colour / (K N) + wander.
    colour: float = 1.0
    wander: float = 0.0

    @property
    def antennas(self) -> int:
        return len(self.snr_eigenvalues)

    @property
    def fade(self) -> Fade:
        return _fade(self.snr_eigenvalues, rayleigh=self.rayleigh)


_fade = lru_cache(maxsize=16)(Fade)  # a replan changes much of a model, but seldom the primary


class ErrorModel(Protocol):
    """A detector's false alarms and misses. `samples` are ``(n, 1)`` window lengths."""

    @property
    def fewest_samples(self) -> int: ...

    def known_windows(self, samples: Real) -> Real:
        """Return the nearest window lengths that this model can speak for."""

    def threshold(self, samples: Real, false_alarm: Real) -> Real:
        """Return ``(n, t)`` thresholds, for ``(t,)`` false-alarm probabilities."""

    def threshold_for_miss(self, samples: Real, miss: float) -> Real:
        """Return the highest ``(n, 1)`` thresholds that miss no more often than `miss`."""

    def false_alarm(self, samples: Real, threshold: Real) -> Real:
        """Return the ``(n, t)`` probabilities that noise alone exceeds each threshold."""

    def miss(self, samples: Real, threshold: Real) -> Real:
        """Return the ``(n, t)`` probabilities that the primary stays under each threshold."""


def bisect_threshold(miss_at: Callable[[Real, Real], Real], samples: Real, miss: float) -> Real:
    """`threshold_for_miss` for a statistic that is near 1 in noise, from the side that detects.

    The search runs over the inverse hyperbolic sine of the threshold's distance from 1, counted in
    deviations of the noise. So it is fine near the noise, and still reaches every level.
    """
    deviation, low = samples**-0.5, np.full(samples.shape, -16.0)
    for step in 16 * 0.5 ** np.arange(15):
        trial = np.exp(np.clip(deviation * np.sinh(low + step), -40, 40))
        low = np.where(miss_at(samples, trial) <= miss, low + step, low)
    return np.asarray(np.exp(np.clip(deviation * np.sinh(low), -40, 40)))
