"""What the receiver's own noise looks like."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sdr_cr.arrays import Complex, Real


@dataclass(frozen=True, eq=False, kw_only=True)
class NoiseReference:
    """Noise in full-scale units.

    The whitened energy of N samples on K antennas has the relative variance
    ``colour / (K N) + wander``; white, steady noise has colour 1 and wander 0.
    """

    covariance: Complex  # (M, M), about the DC offset
    dc: Complex | None = None  # (M,); None if it has yet to be measured
    colour: float = 1.0
    wander: float = 0.0
    start_level: float = 1.0  # where a capture's floor drifts: its first and highest levels,
    top_level: float = 1.0  # as multiples of `covariance`, which is the lowest
    # The threshold never stands on a lower level. It is over 1 for noise under a converter's step.
    least_level: float = 1.0
    # (BINS,), in the order of numpy.fft: the highest of the channels' spectra, each with a mean
    # of 1. None if it was not measured.
    spectrum: Real | None = None
    origin: str  # pinned, survey, calibration, learned, ...

    @classmethod
    def white(cls, power: float, channels: int, origin: str) -> Self:
        return cls(covariance=power * np.eye(channels, dtype=np.complex128), origin=origin)


def whitener(covariance: Complex) -> Complex:
    """Return ``covariance ** -1/2``. A dead channel is given a floor, and not infinite gain."""
    values, vectors = np.linalg.eigh(covariance)
    values = np.maximum(values, 1e-6 * values[-1])
    return np.ascontiguousarray((vectors / np.sqrt(values)) @ vectors.conj().T)
