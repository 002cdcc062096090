"""A small spectrum for display."""

from functools import lru_cache

import numpy as np
import scipy.fft

from sdr_cr.arrays import Complex64, Samples, to_complex64

BINS = 256
_RISING = np.fft.fftshift(np.arange(BINS))  # the bins, from the lowest frequency up


def spectrum_dbfs(samples: Samples) -> list[float] | None:
    """Return `BINS` powers from -rate/2 to +rate/2, which add up to a channel's mean power.

    Returns `None` for samples that are not finite.
    """
    x = to_complex64(samples)
    length = min(BINS, len(x))
    segments = x[: len(x) - len(x) % length].reshape(-1, length, x.shape[1]).transpose(0, 2, 1)
    with np.errstate(all="ignore"):
        tapered = np.multiply(segments, _taper(length), order="C").reshape(-1, length)
        sizes = np.abs(scipy.fft.fft(tapered, BINS, overwrite_x=True))
        power = np.square(sizes, dtype=np.float64).sum(axis=0)[_RISING] / len(sizes)
        levels = 10 * np.log10(power + 1e-20)
    return list(levels.round(1).tolist()) if np.isfinite(levels).all() else None


@lru_cache(maxsize=4)
def _taper(length: int) -> Complex64:
    taper = np.hanning(length + 2)[1:-1]
    return np.asarray(taper / np.sqrt(BINS * np.sum(taper**2)), np.complex64)
