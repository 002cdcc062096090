"""Flat channels that last from frame to frame: a still ray at a bearing, or a moving sender's."""

import math
from typing import NamedTuple, Self

import numpy as np

from sdr_cr.arrays import Complex, Complex64, Real

_SPACING_WAVELENGTHS = 0.5  # the widest at which no two bearings look alike
# More than an array has antennas. Their autocorrelation follows J0 for eight Doppler cycles.
_RAYS = 32
_BLOCK_SAMPLES = 512  # exponentials are worked out for one block, and for the start of each


def steering(bearing_deg: float, channels: int, spacing_wavelengths: float | None) -> Complex:
    """Return a uniform line array's ``(M,)`` gains, exp(2 pi j m d sin(bearing))."""
    cycles = (spacing_wavelengths or _SPACING_WAVELENGTHS) * math.sin(math.radians(bearing_deg))
    return np.asarray(np.exp(2j * np.pi * cycles * np.arange(channels)))


class Rays(NamedTuple):
    """A channel that changes with every sample: h[t] = sum_k gains[k] exp(2 pi j f[k] t)."""

    gains: Complex  # (K, M)
    shifts: Real  # (K,): f, in cycles a sample

    @classmethod
    def scattered(cls, random: np.random.Generator, root: Complex, doppler: float) -> Self:
        """Return Clarke's model, whose autocorrelation is J0(2 pi `doppler` lag).

        The white gains are orthonormal over the rays, so that every run, and not only the mean of
        many, has the covariance whose ``(M, M)`` root is given.
        """
        cycles = np.outer(random.permutation(_RAYS), np.arange(len(root))) / _RAYS
        white = np.exp(2j * np.pi * (cycles + random.random((_RAYS, 1)))) / math.sqrt(_RAYS)
        return cls(white @ root.T, doppler * np.cos(np.pi * (np.arange(_RAYS) + 0.5) / _RAYS))

    def later(self, samples: int) -> "Rays":
        """Return the same channel, with time counted from this sample."""
        return Rays(self.gains * self._turns(np.array([samples], float)).T, self.shifts)

    def at(self, sample: int) -> Complex:
        """Return the ``(1, M)`` channel at one sample."""
        return np.asarray(self.later(sample).gains.sum(axis=0, keepdims=True))

    def over(self, samples: int) -> Complex64:
        """Return the ``(M, samples)`` channel, from sample 0 on."""
        starts = self._turns(np.arange(0.0, samples, _BLOCK_SAMPLES)) * self.gains.T[:, None]
        within = self._turns(np.arange(float(_BLOCK_SAMPLES))).T
        blocks = starts.astype(np.complex64) @ within.astype(np.complex64)
        return np.asarray(blocks.reshape(len(blocks), -1)[:, :samples])

    def _turns(self, samples: Real) -> Complex:
        """Return the rays' ``(n, K)`` phases at ``(n,)`` times."""
        return np.asarray(np.exp(2j * np.pi * np.outer(samples, self.shifts)))
