"""The beam pattern of a calibrated uniform line array."""

import numpy as np

from sdr_cr.arrays import Real, from_pairs
from sdr_cr.messages import Pair

ANGLES_DEG = np.linspace(-90, 90, 181)


def pattern_db(weights: list[Pair], response: list[Pair], spacing_wavelengths: float) -> Real:
    """Return the gain at `ANGLES_DEG` from broadside, with its peak at 0 dB.

    Positive angles lie towards the last channel. `response` is each channel's own complex gain.
    """
    element = np.arange(len(weights))
    steering = np.exp(
        2j * np.pi * spacing_wavelengths * np.outer(np.sin(np.radians(ANGLES_DEG)), element)
    )
    gain = np.abs(steering @ (from_pairs(weights).conj() * from_pairs(response))) ** 2
    return np.asarray(10 * np.log10(np.maximum(gain / (gain.max() + 1e-300), 1e-5)))
