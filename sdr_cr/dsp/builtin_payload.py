"""The payload that the transmitter sends when it is given none. The receiver knows it too."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from sdr_cr.arrays import Complex

BUILTIN_PAYLOAD_SAMPLES = 1 << 16


@cache
def builtin_quadrants() -> NDArray[np.uint8]:
    """Return the quadrant of each symbol, counted anticlockwise from 0."""
    return np.random.default_rng(0).integers(4, size=BUILTIN_PAYLOAD_SAMPLES).astype(np.uint8)


def builtin_payload() -> Complex:
    """Return QPSK at one sample a symbol: white, and of constant power. It is sent in a loop."""
    return np.asarray(np.exp(1j * np.pi * (builtin_quadrants() / 2 + 0.25)), np.complex128)
