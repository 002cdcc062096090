"""The sums of one section of a frame, fed in chunks of any size."""

from collections.abc import Callable

import numpy as np

from sdr_cr.arrays import SAMPLE_SCALES, Complex, Complex64, Samples, to_complex64
from sdr_cr.dsp.sweep import TILE_SAMPLES, sweep

# Beamformed samples go out in pieces that stay in the core's own cache.
_OUTPUT_SAMPLES = 32 * TILE_SAMPLES
_NO_OUTPUT = np.empty(0, np.float32)


class Moments:
    """First and second moments about a DC offset, and optionally the beamformed samples.

    Tiles are counted from the start of the section, and a partial one waits for the rest, so the
    results are the same to the bit however the samples are chunked.
    """

    def __init__(self, channels: int, on_output: Callable[[Complex64], None] | None = None) -> None:
        self.sums = np.zeros((channels + 1, channels), np.complex128)  # as in `sweep`
        self.count = 0
        self.clipped = 0
        self._channels = (0,) * channels
        self._terms = np.zeros(4 * channels, np.float32)
        self.origin, self.weights = self._terms.view(np.complex64).reshape(2, channels)
        self._held = np.empty((TILE_SAMPLES, channels), np.complex64)
        self._held_count = 0
        self._on_output = on_output
        self._output = np.empty(_OUTPUT_SAMPLES if on_output else 0, np.complex64)
        self._output_floats = self._output.view(np.float32)

    def start(self, origin: Complex, weights: Complex | float = 0.0) -> None:
        """Begin a section, with ``(M,)`` DC offsets and weights."""
        self.sums.fill(0)
        self.count = self.clipped = self._held_count = 0
        self.origin[:] = origin
        self.weights[:] = weights

    def add(self, samples: Samples, last: bool) -> None:
        """Take the next samples; `last` says that nothing more will follow them."""
        if self._held_count:
            head = samples[: TILE_SAMPLES - self._held_count]
            samples = samples[len(head) :]
            self._hold(head)
            if last or self._held_count == TILE_SAMPLES:
                self._sweep(self._held[: self._held_count])
                self._held_count = 0
        if not last and (spare := len(samples) % TILE_SAMPLES):
            self._hold(samples[-spare:])
            samples = samples[:-spare]
        if self._on_output is None:
            self._sweep(samples)
        else:
            for start in range(0, len(samples), _OUTPUT_SAMPLES):
                self._sweep(samples[start : start + _OUTPUT_SAMPLES])

    def _hold(self, samples: Samples) -> None:
        end = self._held_count + len(samples)
        self._held[self._held_count : end] = to_complex64(samples)
        self._held_count = end

    def _sweep(self, samples: Samples) -> None:
        if not len(samples):
            return
        stored = samples.dtype
        offset, scale = SAMPLE_SCALES[stored]
        # As a read-only buffer, so that mapped files and arrays share one compiled kernel.
        values = np.frombuffer(samples.data.toreadonly(), stored if scale < 1 else np.float32)
        output = _NO_OUTPUT if self._on_output is None else self._output_floats
        self.clipped += sweep(values, self._channels, offset, scale, self._terms, self.sums, output)
        self.count += len(samples)
        if self._on_output is not None:
            self._on_output(self._output[: len(samples)])


def covariance_about_mean(sums: Complex, count: int) -> Complex:
    """Return the ``(M, M)`` covariance that a section's sums stand for."""
    mean = sums[-1] / count
    return np.asarray(sums[:-1] / count - np.outer(mean, mean.conj()), np.complex128)
