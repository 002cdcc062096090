"""From each sub-band's weights to one filter for each antenna, and one stream as it was sent.

The weights are joined by straight lines from one sub-band's centre to the next, so the response has
no steps. What is then left of the channel is measured on the pilot, and divided out.
"""

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from sdr_cr.arrays import Complex, Complex64

_TAPS_PER_SUBBAND = 8  # of each antenna's filter
_BLOCKS_PER_FILTER = 8  # a transform is this many filters long, so an eighth of it is overlap
_CACHED_VALUES = 1 << 17  # samples times channels that are transformed at a time
# What is left of the channel has a gain of about 1. Where it is 20 dB down nothing was sent, and
# dividing by it would only raise the noise.
_LEAST_GAIN = 0.1
_GRAM_ROWS = 4096  # taken at a time, to bound the memory


class Equaliser:
    """Filters are ``(taps, M)`` and centred: output n is made from the samples about n."""

    def __init__(self, pilot: Complex64, subbands: int) -> None:
        self._subbands, self.taps = subbands, _TAPS_PER_SUBBAND * subbands
        position = (np.fft.fftfreq(self.taps) + 0.5) * subbands - 0.5  # among the centres
        self._below = np.floor(position).astype(np.intp)
        self._above_share = (position - self._below)[:, None]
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
        below, above = weights[self._below], weights[(self._below + 1) % self._subbands]
        response = ((1 - self._above_share) * below + self._above_share * above).conj()
        if about_pilot is not None and self.pilot_samples:
            heard = self.apply(self._filters(response), about_pilot)
            spectrum = self._pilot_spectrum * scipy.fft.fft(heard, self._length).conj()
            matched = scipy.fft.ifft(spectrum)[: 2 * self._subbands + 1][::-1].conj()
            left = np.zeros(self.taps, np.complex128)
            left[: len(matched)] = self._inverse @ matched
            gain = np.fft.fft(np.roll(left, -self._subbands))
            response *= (gain.conj() / np.maximum(np.abs(gain), _LEAST_GAIN) ** 2)[:, None]
        return self._filters(response)

    def _filters(self, response: Complex) -> Complex:
        return np.fft.fftshift(np.fft.ifft(response, axis=0), axes=0)

    def apply(self, filters: Complex, samples: Complex64) -> Complex64:
        """Return the ``(n,)`` output for ``(n + taps, M)`` samples, by overlap-save."""
        taps, count = self.taps, len(samples) - self.taps
        length = _BLOCKS_PER_FILTER * taps
        step = length - taps
        spectra = scipy.fft.fft(filters.astype(np.complex64), length, axis=0)
        output = np.empty((-(-count // step), step), np.complex64)
        at_once = max(_CACHED_VALUES // (length * samples.shape[1]), 1)
        for first in range(0, len(output), at_once):
            rows = output[first : first + at_once]
            part = samples[first * step :][: len(rows) * step + taps]
            if missing := len(rows) * step + taps - len(part):
                part = np.pad(part, ((0, missing), (0, 0)))
            blocks = sliding_window_view(part, length, axis=0)[::step].transpose(0, 2, 1)
            combined = np.einsum("blm,lm->bl", scipy.fft.fft(blocks, axis=1), spectra)
            rows[:] = scipy.fft.ifft(combined, overwrite_x=True)[:, taps:]
        return output.reshape(-1)[:count]
