"""The data stage: one pass over all that follows the window, for the watch and the output."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sdr_cr.arrays import Complex, Complex64, Samples
from sdr_cr.dsp.moments import Moments

_NOTHING = np.empty(0, np.complex64)


class Weights(NamedTuple):
    """``(M,)`` weights, of which the first are the published ones."""

    nulling: Complex
    # For tiles in which the primary is seen to be off, where a null only costs gain. They give the
    # secondary the same gain and phase, so its signal has no step. `None`: never change.
    clear: Complex | None = None


class DataSummary(NamedTuple):
    covariance: Complex  # (M, M)
    weights: Complex | None  # (M,), as last published
    applied: list[tuple[int, Complex]]  # all that were used, each from its sample of the data on


class DataPath:
    """`on_tiles` gets the sums of each tile, as from `Moments`, and may call `reweight`.

    `quiet` is the watch's `quiet_tiles`. `on_output` gets ``w^H x`` of the data, in pieces that are
    valid during the call; a frame with no weights gives zeros. If `keeps_output`, `finish` returns
    the whole frame's.
    """

    def __init__(
        self,
        channels: int,
        tile_samples: int,
        on_tiles: Callable[[Complex, int], None],
        on_output: Callable[[Complex64], None] | None,
        *,
        keeps_output: bool,
        quiet: Callable[[int], bytes],
    ) -> None:
        self.summary: DataSummary | None = None  # of the last frame; replaced, never changed
        self.before_data = Moments(channels, tile_samples=tile_samples, on_tiles=on_tiles)
        self._tile_samples, self._on_tiles, self._quiet = tile_samples, on_tiles, quiet
        self._on_output, self._keeps_output = on_output, keeps_output
        beamforms = on_output is not None or keeps_output
        self._sums = Moments(
            channels,
            self._swept if beamforms else None,
            tile_samples=tile_samples,
            on_tiles=self._tiles,
        )
        self._again = (
            Moments(channels, self._output, tile_samples=tile_samples) if beamforms else None
        )
        self._weights: Weights | None = None
        self._newer: tuple[Weights, int] | None = None  # from `reweight`
        self._applied: list[tuple[int, Complex]] = []
        self._changes: list[tuple[int, Complex]] = []  # those within the piece that is being swept
        self._kept: list[Complex64] = []

    @property
    def applied(self) -> list[tuple[int, Complex]]:
        """All the weights that this frame has used, each from its sample of the output on."""
        return [(self._first + at, each) for at, each in self._applied]

    def start(
        self, dc: Complex, weights: Complex | None, clear: Complex | None, first: int
    ) -> None:
        """Begin at the data's sample `first`, which is 0 unless the pilot came late."""
        self._first = first
        self._weights = None if weights is None else Weights(weights, clear)
        self._applied, self._newer = [] if weights is None else [(0, weights)], None
        self._sums.start(dc, 0.0 if weights is None else weights)

    def add(self, samples: Samples, last: bool) -> None:
        self._sums.add(samples, last)

    def reweight(self, weights: Complex, back_samples: int, clear: Complex | None) -> None:
        """Use these weights from `back_samples` before the end of the tiles just given."""
        self._newer = Weights(weights, clear), self._sums.count - back_samples

    def finish(self) -> Complex64:
        """End the frame, and return its ``(n,)`` output if that is kept."""
        if self._sums.count:
            weights = self._weights and self._weights.nulling
            covariance = self._sums.sums[:-1] * (1 / self._sums.count)
            self.summary = DataSummary(covariance, weights, self.applied)
        kept, self._kept = self._kept, []
        return np.concatenate(kept) if kept else _NOTHING

    def _tiles(self, sums: Complex, samples: int) -> None:
        """Let the watch judge a piece, and then choose each of its tiles' weights."""
        self._on_tiles(sums, samples)
        known, end = len(self._applied), self._sums.count
        start = end - samples
        quiet = None
        if self._newer is not None and self._newer[1] < end:
            (newer, at), self._newer = self._newer, None
            quiet = self._quiet(len(sums))
            old_tiles = max(at - start, 0) // self._tile_samples
            self._choose(start, quiet[:old_tiles])
            start, quiet = start + old_tiles * self._tile_samples, quiet[old_tiles:]
            self._weights = newer
        elif self._weights is not None and self._weights.clear is not None:
            quiet = self._quiet(len(sums))
        if quiet is not None:
            self._choose(start, quiet)
        self._changes = self._applied[known:]
        if self._changes:
            self._sums.weights[:] = self._changes[-1][1]

    def _choose(self, start: int, quiet: bytes) -> None:
        """Note where the weights change, among the tiles from sample `start` of the data on."""
        if self._weights is None or not quiet:
            return
        (nulling, clear), tile = self._weights, 0
        while tile >= 0:
            weights = clear if quiet[tile] and clear is not None else nulling
            if not self._applied or weights is not self._applied[-1][1]:
                self._applied.append((start + tile * self._tile_samples, weights))
            tile = quiet.find(1 - quiet[tile], tile)

    def _swept(self, output: Complex64) -> None:
        """A piece is beamformed as it is swept, so from a change of weights on it is done again."""
        if not self._changes or self._again is None:
            self._output(output)
            return
        first = self._sums.count - len(output)
        starts = [at - first for at, _ in self._changes]
        if starts[0]:
            self._output(output[: starts[0]])
        for (_, weights), start, stop in zip(
            self._changes, starts, [*starts[1:], None], strict=True
        ):
            self._again.start(self._sums.origin.astype(np.complex128), weights)
            self._again.add(self._sums.piece[start:stop], last=True)

    def _output(self, piece: Complex64) -> None:
        if self._keeps_output:
            self._kept.append(piece.copy())
        if self._on_output is not None:
            self._on_output(piece)
