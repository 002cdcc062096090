"""From each sub-band's weights to one filter for each antenna, and one stream as it was sent.

Each sub-band's weights hold over its middle half, and straight lines join them, so the response has
no steps. What is then left of the channel is measured on the pilot, and divided out.
"""

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from sdr_cr.arrays import Complex, Complex64
from sdr_cr.jit import kernel

_TAPS_PER_SUBBAND = 8  # of each antenna's filter
_BLOCKS_PER_FILTER = 8  # a transform is this many filters long, so an eighth of it is overlap
_CACHED_VALUES = 1 << 16  # samples times channels that are transformed at a time
# What is left of the channel has a gain of about 1. Where it is 20 dB down nothing was sent, and
# dividing by it would only raise the noise.
_LEAST_GAIN = 0.1
_MOST_RESCALING = 3  # which leaves the gain well over that
_GRAM_ROWS = 4096  # taken at a time, to bound the memory


class Equaliser:
    """Filters are ``(taps, M)`` and centred: output n is made from the samples about n."""

    def __init__(self, pilot: Complex64, subbands: int) -> None:
        self._subbands, self.taps = subbands, _TAPS_PER_SUBBAND * subbands
        position = (np.fft.fftfreq(self.taps) + 0.5) * subbands - 0.5  # among the centres
        self._below = np.floor(position).astype(np.intp)
        self._above_share = np.clip(2 * (position - self._below) - 0.5, 0, 1)[:, None]
        # The pilot at each lag up to B either way, for as long as no unknown data joins in.
        self.pilot_samples = max(len(pilot) - subbands, 0)
        if self.pilot_samples:
            padded = np.append(np.zeros(subbands, np.complex64), pilot)
            self._lagged = sliding_window_view(padded, 2 * subbands + 1)[:, ::-1]
            gram = 1e-6 * len(pilot) * np.eye(2 * subbands + 1, dtype=np.complex128)
            for first in range(0, self.pilot_samples, _GRAM_ROWS):
                rows = np.array(self._lagged[first : first + _GRAM_ROWS])
                gram += rows.conj().T @ rows
            self._inverse = np.linalg.inv(gram)
            self._length = scipy.fft.next_fast_len(len(padded))
            self._pilot_spectrum = scipy.fft.fft(padded, self._length)

    def design(self, weights: Complex, about_pilot: Complex64 | None) -> Complex:
        """Return the filters for ``(B, M)`` weights that give the secondary a gain of 1, or 0.

        `about_pilot` are samples from half a filter before the pilot to as much after
        `pilot_samples` of it, with no carrier offset. Without them the weights are only joined.
        """
        fitted = about_pilot is not None and self.pilot_samples > 0
        if fitted:
            # A faded sub-band's weights are large, and would swamp its neighbours' where they are
            # joined. So their sizes are drawn together, and the pilot then restores the gain.
            norms = np.maximum(np.linalg.norm(weights, axis=1, keepdims=True), 1e-30)
            usual = np.median(norms[norms > 1e-30])
            weights = weights * np.clip(usual / norms, 1 / _MOST_RESCALING, _MOST_RESCALING)
        below, above = weights[self._below], weights[(self._below + 1) % self._subbands]
        response = ((1 - self._above_share) * below + self._above_share * above).conj()
        if fitted and about_pilot is not None:
            heard = np.empty(self.pilot_samples, np.complex64)
            self.apply(self._filters(response), about_pilot, self.taps // 2, heard)
            spectrum = self._pilot_spectrum * scipy.fft.fft(heard, self._length).conj()
            matched = scipy.fft.ifft(spectrum)[: 2 * self._subbands + 1][::-1].conj()
            left = np.zeros(self.taps, np.complex128)
            left[: len(matched)] = self._inverse @ matched
            gain = np.fft.fft(np.roll(left, -self._subbands))
            response *= (gain.conj() / np.maximum(np.abs(gain), _LEAST_GAIN) ** 2)[:, None]
        return self._filters(response)

    def _filters(self, response: Complex) -> Complex:
        return np.fft.fftshift(np.fft.ifft(response, axis=0), axes=0)

    def apply(self, filters: Complex, samples: Complex64, first: int, output: Complex64) -> None:
        """Fill ``(n,)`` `output` for ``(N, M)`` `samples` from `first` on, by overlap-save.

        Samples before the first and past the last are zeros.
        """
        taps, size = self.taps, samples.shape[1]
        length = _BLOCKS_PER_FILTER * taps
        step = length - taps
        spectra = scipy.fft.fft(filters.T.astype(np.complex64), length)
        blocks = np.empty((max(_CACHED_VALUES // (length * size), 1), size, length), np.complex64)
        for done in range(0, len(output), len(blocks) * step):
            wanted = output[done : done + len(blocks) * step]
            rows = blocks[: -(-len(wanted) // step)]
            _gather(samples, first + done - taps // 2, step, rows)
            transformed = scipy.fft.fft(rows, overwrite_x=True)
            transformed *= spectra
            combined = scipy.fft.ifft(transformed.sum(axis=1), overwrite_x=True)
            wanted[:] = combined[:, taps:].reshape(-1)[: len(wanted)]


@kernel
def _gather(samples: Complex64, first: int, step: int, blocks: Complex64) -> None:
    """Fill ``(count, M, length)`` `blocks`, each from `step` samples after the last."""
    count, size, length = blocks.shape
    for block in range(count):
        start = first + block * step
        low, high = min(max(-start, 0), length), max(min(len(samples) - start, length), 0)
        for m in range(size):
            row = blocks[block, m]
            for k in range(low):
                row[k] = 0
            for k in range(low, high):
                row[np.uintp(k)] = samples[np.uintp(start + k), m]
            for k in range(max(high, low), length):
                row[k] = 0
