"""A bounded sample of a sensing window, for the checks that its sums cannot make."""

import numpy as np

from sdr_cr.arrays import Complex64, Samples
from sdr_cr.dsp.clipping import count_piled
from sdr_cr.dsp.periodogram import BINS
from sdr_cr.dsp.runs import keep_runs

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
        self.count = keep_runs(samples, self._position, self._stride, RUN_SAMPLES, self.values)
        self._position += len(samples)
        if last:
            width = 2 * self._channels
            self.piled_up = count_piled(self.values[: self.count * width], width) > 0

    @property
    def samples(self) -> Complex64:
        """The ``(count, M)`` samples that were kept. `values` starts with their I and Q."""
        return self._buffer[: self.count]
