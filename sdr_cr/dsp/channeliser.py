"""A polyphase filter bank that splits the band into B equal parts, from -rate/2 upward.

Its filter passes half the power at a sub-band's edge, so that a signal there is shared between two
sub-bands and never lost. From the next sub-band's far edge on it is over 90 dB down. White noise
keeps its power and stays white, so a level in a sub-band is a density.
"""

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from sdr_cr.arrays import Complex64, Real
from sdr_cr.frame import SUBBAND_FILTER_TAPS
from sdr_cr.jit import kernel

_KAISER_BETA = 9.0  # for side lobes 90 dB down
_CACHED_VALUES = 1 << 15  # samples times channels that are worked on at a time: 256 KiB


class Channeliser:
    """Output sample k is made from the stream's samples ``k B`` to ``(k + TAPS) B``."""

    def __init__(self, subbands: int, channels: int) -> None:
        self._subbands, self._channels = subbands, channels
        self.prototype = _prototype(subbands)
        # Sub-band 0 is centred half a sub-band over -rate/2, which shifts the filter by that much.
        # From one tap to the next the shift changes only a sign, so the taps can stay real.
        signs = (-1.0) ** np.arange(SUBBAND_FILTER_TAPS)
        taps = self.prototype.reshape(SUBBAND_FILTER_TAPS, subbands) * signs[:, None]
        self._taps = np.repeat(taps, 2 * channels, axis=1).astype(np.float32)
        turns = np.exp(-2j * np.pi * (0.5 / subbands - 0.5) * np.arange(subbands))
        self._turns = np.repeat(turns, channels).astype(np.complex64)
        self._rows = max(_CACHED_VALUES // (subbands * channels), 1)

    @property
    def centres(self) -> Real:
        """Each sub-band's centre frequency, in cycles a sample."""
        return (np.arange(self._subbands) + 0.5) / self._subbands - 0.5

    def split(self, samples: Complex64, length: int | None = None) -> Complex64:
        """Return ``(B, n, M)`` for C-contiguous ``(N, M)`` samples, with zeros up to n = `length`.

        A constant stays constant in the two sub-bands that meet at the centre frequency.
        """
        bands, size = self._subbands, self._channels
        count = max(len(samples) // bands - (SUBBAND_FILTER_TAPS - 1), 0)
        result = np.empty((bands, length or count, size), np.complex64)
        result[:, count:] = 0
        values = samples.reshape(-1).view(np.float32)
        folded = np.empty((min(self._rows, count), bands * size), np.complex64)
        for first in range(0, count, self._rows):
            rows = folded[: count - first]
            _fold(
                values[first * self._taps.shape[1] :],
                self._taps,
                self._turns,
                rows.view(np.float32),
            )
            spectra = scipy.fft.fft(rows.reshape(-1, bands, size), axis=1, overwrite_x=True)
            _by_band(spectra, first, result)
        return result


def _prototype(subbands: int) -> Real:
    """Return a windowed sinc of unit energy, whose cut-off is found by bisection."""
    length = SUBBAND_FILTER_TAPS * subbands
    times, taper = (
        (np.arange(length) - (length - 1) / 2) / subbands,
        np.kaiser(length, _KAISER_BETA),
    )
    width = 1.0
    for step in 0.5 ** np.arange(1, 30):
        taps = np.sinc((width + step) * times) * taper
        if taps @ np.cos(np.pi * times) < 0.5**0.5 * taps.sum():
            width += step
    return np.asarray(taps / np.linalg.norm(taps))


@kernel
def _fold(
    values: NDArray[np.float32],
    taps: NDArray[np.float32],
    turns: Complex64,
    rows: NDArray[np.float32],
) -> None:
    """Weight each stretch of TAPS blocks, add its blocks up, and turn the sum for the transform."""
    width = taps.shape[1]
    total = np.empty(width, np.float32)
    for row in range(len(rows)):
        total.fill(0)
        for tap in range(SUBBAND_FILTER_TAPS):
            block, weights = values[(row + tap) * width :], taps[tap]
            for k in range(width):
                total[k] += weights[k] * block[k]
        folded = rows[row]
        for k in range(width // 2):
            real, imaginary, turn = total[2 * k], total[2 * k + 1], turns[k]
            folded[2 * k] = real * turn.real - imaginary * turn.imag
            folded[2 * k + 1] = real * turn.imag + imaginary * turn.real


@kernel
def _by_band(spectra: Complex64, first: int, result: Complex64) -> None:
    """Copy ``(n, B, M)`` into ``(B, ., M)`` from sample `first` on. NumPy takes thrice as long."""
    count, bands, size = spectra.shape
    for band in range(bands):
        for k in range(count):
            for m in range(size):
                result[band, np.uintp(first + k), m] = spectra[k, band, m]
