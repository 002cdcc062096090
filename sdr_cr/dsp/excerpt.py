"""A bounded sample of a sensing window, for the checks that its sums cannot make."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sdr_cr.arrays import SAMPLE_SCALES, Complex64, Samples
from sdr_cr.dsp.clipping import count_piled
from sdr_cr.dsp.periodogram import BINS
from sdr_cr.jit import kernel

RUN_SAMPLES = BINS  # kept in one piece, for one transform
# Values are samples times channels. A short window is kept whole. Of a long one, a share is kept
# that costs a few per cent of the time that its sums take.
_FEWEST_VALUES, _MOST_VALUES, _ONE_IN = 4096, 32768, 128


class Excerpt:
    """Runs of samples, spread evenly over a window, and the same for any chunking."""

    def __init__(self, channels: int) -> None:
        self._channels = channels
        self._buffer = np.zeros(
            (max(_MOST_VALUES // channels, RUN_SAMPLES), channels), np.complex64
        )
        self._expected = -1
        self.start(0)

    def start(self, expected_samples: int) -> None:
        """Begin a window. One of another length than expected is only sampled less evenly."""
        self._position = self.count = 0
        self.piled_up = False  # at a rail, wherever that lies; known after the `last` samples
        if expected_samples == self._expected:
            return
        self._expected = expected_samples
        wanted = max(_FEWEST_VALUES // self._channels, expected_samples // _ONE_IN, RUN_SAMPLES)
        runs = min(wanted, len(self._buffer)) // RUN_SAMPLES
        self._stride = max(RUN_SAMPLES, expected_samples // runs)
        self.contiguous = self._stride == RUN_SAMPLES
        self.values = self._buffer[: runs * RUN_SAMPLES].reshape(-1).view(np.float32)

    def add(self, samples: Samples, last: bool) -> None:
        stored, width = samples.dtype, 2 * self._channels
        offset, scale = SAMPLE_SCALES[stored]
        # As a read-only buffer, so that mapped files and arrays share one compiled kernel.
        values = np.frombuffer(samples.data.toreadonly(), stored if scale < 1 else np.float32)
        self.count, piled = _copy_runs(
            values, offset, scale, width, self._position, self._stride, last, self.values,
        )  # fmt: skip
        self._position += len(samples)
        self.piled_up = piled > 0

    @property
    def samples(self) -> Complex64:
        """The ``(count, M)`` samples that were kept. `values` starts with their I and Q."""
        return self._buffer[: self.count]


@kernel
def _copy_runs(
    values: NDArray[Any],
    offset: float,
    scale: float,
    width: int,
    position: int,
    stride: int,
    last: bool,
    kept: NDArray[np.float32],
) -> tuple[int, int]:
    """Keep a run from every `stride` samples, each of which is `width` values.

    `values` start at sample `position` of the window. Return how many samples are now kept and,
    after the `last`, how many of their values are piled up at a rail.
    """
    centre, factor, end = np.float32(offset), np.float32(scale), position + len(values) // width
    runs = len(kept) // (width * RUN_SAMPLES)
    for index in range(position // stride, min(end // stride + 1, runs)):
        first, stop = max(index * stride, position), min(index * stride + RUN_SAMPLES, end)
        # Unsigned, or the check for negative indices stops SIMD.
        source = np.uintp((first - position) * width)
        target = np.uintp((first - index * (stride - RUN_SAMPLES)) * width)
        for k in range(np.uintp(max(stop - first, 0) * width)):
            kept[target + k] = (np.float32(values[source + k]) - centre) * factor
    count = min(end // stride * RUN_SAMPLES + min(end % stride, RUN_SAMPLES), runs * RUN_SAMPLES)
    return count, count_piled(kept[: count * width], width) if last else 0
