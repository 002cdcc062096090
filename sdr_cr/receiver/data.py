"""The data stage: one pass over all that follows the window, for the watch and the output."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sdr_cr.arrays import Complex, Complex64, Samples
from sdr_cr.dsp.moments import Moments

_NOTHING = np.empty(0, np.complex64)


class DataSummary(NamedTuple):
    covariance: Complex  # (M, M)
    weights: Complex | None  # (M,)


class DataPath:
    """`on_tiles` gets the sums of each tile, as from `Moments`, and may call `reweight`.

    `on_output` gets ``w^H x`` of the data, in pieces that are valid during the call. A frame with
    no weights gives zeros. If `keeps_output`, `finish` returns the whole frame's.
    """

    def __init__(
        self,
        channels: int,
        tile_samples: int,
        on_tiles: Callable[[Complex, int], None],
        on_output: Callable[[Complex64], None] | None,
        *,
        keeps_output: bool,
    ) -> None:
        self.summary: DataSummary | None = None  # of the last frame; replaced, never changed
        self.before_data = Moments(channels, tile_samples=tile_samples, on_tiles=on_tiles)
        self._on_output, self._keeps_output = on_output, keeps_output
        beamforms = on_output is not None or keeps_output
        self._sums = Moments(
            channels,
            self._swept if beamforms else None,
            tile_samples=tile_samples,
            on_tiles=on_tiles,
        )
        self._again = (
            Moments(channels, self._output, tile_samples=tile_samples) if beamforms else None
        )
        self._weights: Complex | None = None
        self._kept: list[Complex64] = []
        self._change: int | None = None  # samples at the end of this piece with new weights
        self._samples: Samples = _NOTHING  # those in hand,
        self._given = 0  # and the count of the data up to their end

    def start(self, dc: Complex, weights: Complex | None) -> None:
        self._weights, self._given, self._change = weights, 0, None
        self._sums.start(dc, 0.0 if weights is None else weights)

    def add(self, samples: Samples, last: bool) -> None:
        self._samples = samples
        self._given += len(samples)
        self._sums.add(samples, last)
        self._samples = _NOTHING

    def reweight(self, weights: Complex, back_samples: int) -> None:
        """Use these weights from `back_samples` before the end of the tiles just given."""
        self._weights = self._sums.weights[:] = weights
        self._change = back_samples if back_samples and self._again is not None else None

    def finish(self) -> Complex64:
        """End the frame, and return its ``(n,)`` output if that is kept."""
        if self._sums.count > 1:
            self.summary = DataSummary(self._sums.sums[:-1] / self._sums.count, self._weights)
        kept, self._kept = self._kept, []
        return np.concatenate(kept) if kept else _NOTHING

    def _swept(self, piece: Complex64) -> None:
        """A piece is beamformed as it is swept, so what follows an onset is beamformed again."""
        back, self._change = self._change, None
        if back is None or self._again is None or self._weights is None:
            self._output(piece)
            return
        self._output(piece[:-back])
        end = len(self._samples) - (self._given - self._sums.count)
        self._again.start(self._sums.origin.astype(np.complex128), self._weights)
        self._again.add(self._samples[end - back : end], last=True)

    def _output(self, piece: Complex64) -> None:
        if self._keeps_output:
            self._kept.append(piece.copy())
        if self._on_output is not None:
            self._on_output(piece)
