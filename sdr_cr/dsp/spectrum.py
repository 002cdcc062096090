"""A small spectrum for display."""

import numpy as np

from sdr_cr.arrays import Samples, to_complex64

BINS = 256


def spectrum_dbfs(samples: Samples) -> list[float] | None:
    """Return `BINS` powers from -rate/2 to +rate/2, which add up to a channel's mean power.

    Returns `None` for samples that are not finite.
    """
    x = to_complex64(samples)
    length = min(BINS, len(x))
    segments = x[: len(x) - len(x) % length].reshape(-1, length, x.shape[1])
    taper = np.hanning(length + 2)[1:-1, None]
    with np.errstate(all="ignore"):
        power = np.mean(np.abs(np.fft.fft(segments * taper, BINS, axis=1)) ** 2, axis=(0, 2))
        levels = 10 * np.log10(np.fft.fftshift(power) / (BINS * np.sum(taper**2)) + 1e-20)
    return list(levels.round(1).tolist()) if np.isfinite(levels).all() else None
