"""The data stage: one pass over a frame's data, for its covariance and the beam's output."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sdr_cr.arrays import Complex, Complex64, Samples
from sdr_cr.dsp.moments import Moments


class DataSummary(NamedTuple):
    covariance: Complex  # (M, M)
    weights: Complex | None  # (M,)


class DataPath:
    """`on_output` gets ``w^H x`` in pieces that are valid during the call.

    A frame with no weights gives zeros. If `keeps_output`, `finish` returns the whole frame's.
    """

    def __init__(
        self, channels: int, on_output: Callable[[Complex64], None] | None, *, keeps_output: bool
    ) -> None:
        self.summary: DataSummary | None = None  # of the last frame; replaced, never changed
        self._on_output, self._keeps_output = on_output, keeps_output
        self._sums = Moments(channels, self._output if on_output or keeps_output else None)
        self._weights: Complex | None = None
        self._kept: list[Complex64] = []

    def start(self, dc: Complex, weights: Complex | None) -> None:
        self._weights = weights
        self._sums.start(dc, 0.0 if weights is None else weights)

    def add(self, samples: Samples, last: bool) -> None:
        self._sums.add(samples, last)

    def finish(self) -> Complex64:
        """End the frame, and return its ``(n,)`` output if that is kept."""
        if self._sums.count > 1:
            self.summary = DataSummary(self._sums.sums[:-1] / self._sums.count, self._weights)
        kept, self._kept = self._kept, []
        return np.concatenate(kept) if kept else _NOTHING

    def _output(self, piece: Complex64) -> None:
        if self._keeps_output:
            self._kept.append(piece.copy())
        if self._on_output is not None:
            self._on_output(piece)


_NOTHING = np.empty(0, np.complex64)
