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
        if expected_samples == self._expected:
            return
        self._expected = expected_samples
        wanted = max(_FEWEST_VALUES // self._channels, expected_samples // _ONE_IN, RUN_SAMPLES)
        runs = min(wanted, len(self._buffer)) // RUN_SAMPLES
        self._stride = max(RUN_SAMPLES, expected_samples // runs)
        self.contiguous = self._stride == RUN_SAMPLES
        self.values = self._buffer[: runs * RUN_SAMPLES].reshape(-1).view(np.float32)

    def add(self, samples: Samples) -> None:
        stored, width = samples.dtype, 2 * self._channels
        offset, scale = SAMPLE_SCALES[stored]
        # As a read-only buffer, so that mapped files and arrays share one compiled kernel.
        values = np.frombuffer(samples.data.toreadonly(), stored if scale < 1 else np.float32)
        filled = _copy_runs(
            values, offset, scale, self._position * width, RUN_SAMPLES * width,
            self._stride * width, self.values,
        )  # fmt: skip
        self._position += len(samples)
        self.count = filled // width

    @property
    def samples(self) -> Complex64:
        """The ``(count, M)`` samples that were kept. `values` starts with their I and Q."""
        return self._buffer[: self.count]

    def piled_up(self) -> bool:
        """Whether the samples are piled up at a rail, wherever that lies."""
        width = 2 * self._channels
        return count_piled(self.values[: self.count * width], width) > 0


@kernel
def _copy_runs(
    values: NDArray[Any],
    offset: float,
    scale: float,
    position: int,
    run: int,
    stride: int,
    kept: NDArray[np.float32],
) -> int:
    """Keep the first `run` of every `stride` values. `values` start at `position` in the window.

    Return how many values are now kept.
    """
    centre, factor, end = np.float32(offset), np.float32(scale), position + len(values)
    for index in range(position // stride, min(end // stride + 1, len(kept) // run)):
        first, stop = max(index * stride, position), min(index * stride + run, end)
        source, target = values[first - position :], kept[first - index * (stride - run) :]
        for k in range(stop - first):
            target[k] = (np.float32(source[k]) - centre) * factor
    return min(end // stride * run + min(end % stride, run), len(kept))
