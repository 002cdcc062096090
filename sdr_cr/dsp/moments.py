"""The sums of one section of a frame, fed in chunks of any size."""

from collections.abc import Callable

import numpy as np

from sdr_cr.arrays import SAMPLE_SCALES, Complex, Complex64, Samples, empty_samples, to_complex64
from sdr_cr.dsp.simd.sweep import TILE_SAMPLES, aligned_floats, sweep, workspace

_PIECE_SAMPLES = 256 * TILE_SAMPLES  # the most that is beamformed at a time


class Moments:
    """Sums of products about a DC offset, and with them the mean or the beamformed samples.

    Tiles are counted from the start of the section, and a partial one waits for the rest, so the
    results are the same to the bit however the samples are chunked.
    """

    def __init__(
        self,
        channels: int,
        on_output: Callable[[Complex64], None] | None = None,
        *,
        watch_rails: bool = False,
    ) -> None:
        self.sums = np.zeros((channels + 1, channels), np.complex128)  # as in `sweep`
        self.count = 0
        self.clipped = 0
        self._channels, self._watch_rails = (0,) * channels, watch_rails
        self._work = workspace(channels)
        self._terms = np.zeros(4 * channels, np.float32)
        self.origin, self.weights = self._terms.view(np.complex64).reshape(2, channels)
        self._held: Samples = np.empty((TILE_SAMPLES, channels), np.complex64)
        self._held_count = 0
        self._on_output = on_output
        self._output_floats = aligned_floats(2 * _PIECE_SAMPLES if on_output else 0)
        self._output = self._output_floats.view(np.complex64)

    def start(self, origin: Complex, weights: Complex | float = 0.0) -> None:
        """Begin a section, with ``(M,)`` DC offsets and weights."""
        self.sums.fill(0)
        self.count = self.clipped = self._held_count = 0
        self.origin[:] = origin
        self.weights[:] = weights

    def add(self, samples: Samples, last: bool) -> None:
        """Take the next samples; `last` ends the tiling with them."""
        if self._held_count:
            head = samples[: TILE_SAMPLES - self._held_count]
            samples = samples[len(head) :]
            self._hold(head)
            if last or self._held_count == TILE_SAMPLES:
                self._take(self._held[: self._held_count])
                self._held_count = 0
        if not last and (spare := len(samples) % TILE_SAMPLES):
            self._hold(samples[-spare:])
            samples = samples[:-spare]
        while len(samples) > _PIECE_SAMPLES:
            self._take(samples[:_PIECE_SAMPLES])
            samples = samples[_PIECE_SAMPLES:]
        if len(samples):
            self._take(samples)

    def _hold(self, samples: Samples) -> None:
        if samples.dtype != self._held.dtype:
            if self._held_count:  # the type has changed in mid-tile
                self._held, samples = to_complex64(self._held), to_complex64(samples)
            else:
                self._held = empty_samples(TILE_SAMPLES, len(self._channels), samples.dtype)
        end = self._held_count + len(samples)
        self._held[self._held_count : end] = samples
        self._held_count = end

    def _take(self, samples: Samples) -> None:
        stored = samples.dtype
        offset, scale = SAMPLE_SCALES[stored]
        # As a read-only buffer, so that mapped files and arrays share one compiled kernel.
        values = np.frombuffer(samples.data.toreadonly(), stored if scale < 1 else np.float32)
        self.clipped += sweep(
            values, self._channels, offset, scale, self._terms, self._work, self.sums,
            self._output_floats, self._watch_rails,
        )  # fmt: skip
        self.count += len(samples)
        if self._on_output is not None:
            self._on_output(self._output[: len(samples)])
