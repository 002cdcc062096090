"""The level of a reference signal, which ties dBFS to dBm."""

import math

import numpy as np

from sdr_cr.arrays import Complex, Complex64
from sdr_cr.errors import InputError

REFERENCE_VALUES = 1 << 19  # samples times channels to measure

_PARTS = 8  # whose levels must agree
_FEWEST_SAMPLES = 1024 * _PARTS  # so that chance moves a part's level by only 0.15 dB
_LEAST_SNR = 10.0  # so that an error of 0.5 dB in the noise moves the level by only 0.05 dB
_STEADY_DB = 1.5
_RAIL = 127 / 128  # the highest value of the coarsest converter


def reference_level_dbfs(samples: Complex64, noise: Complex, full_scale: float) -> float:
    """Return a signal's mean level in ``(n, M)`` samples, given the ``(M, M)`` noise covariance."""
    if len(samples) < _FEWEST_SAMPLES or not np.isfinite(samples).all():
        raise InputError("There are too few sound samples of the reference. Check the source.")
    if max(np.abs(samples.real).max(), np.abs(samples.imag).max()) >= _RAIL * full_scale:
        raise InputError("The reference signal clips the receiver. Lower it by 10 dB or more.")
    parts = np.array_split(samples.astype(np.complex128), _PARTS)
    floors = noise.diagonal().real
    powers = np.array([part.var(axis=0) for part in parts]) - floors  # (parts, M)
    if (weak := powers.mean(axis=0) < _LEAST_SNR * floors).any():
        raise InputError(
            f"Channel {weak.argmax()} does not hear the reference signal 10 dB over its noise. "
            "Feed it to every input, off the centre frequency, or raise it."
        )
    over_time = powers.mean(axis=1)
    if over_time.max() > 10 ** (_STEADY_DB / 10) * over_time.min():
        raise InputError("The reference signal is not steady. Use a continuous tone or noise.")
    return 10 * math.log10(over_time.mean())
