"""The sums of one section of a frame, fed in chunks of any size."""

from collections.abc import Callable

import numpy as np

from sdr_cr.arrays import Complex, Complex64, Samples, empty_samples, flat_values, to_complex64
from sdr_cr.dsp.clipping import RAIL, count_clipped
from sdr_cr.dsp.simd.plain import aligned_floats
from sdr_cr.dsp.simd.sweeper import Sweeper

TILE_SAMPLES = 4096  # the longest tile, which bounds the error of its float32 sums
_TILE_LENGTHS = range(16, TILE_SAMPLES + 1, 8)  # whole vectors, on every processor
# A piece's output, and its tiles' sums, are each small enough to stay in a second-level cache.
_PIECE_SAMPLES, _PIECE_TILE_ENTRIES = 1 << 17, 1 << 15
_NO_SAMPLES = np.empty((0, 1), np.complex64)


class Moments:
    """Sums of products about a DC offset, and with them the mean or the beamformed samples.

    Tiles are counted from the start of the section, and a partial one waits for the rest, so the
    results are the same to the bit however the samples are chunked.

    Samples are swept in pieces of whole tiles. After each piece, `on_tiles` gets each tile's own
    ``sum (x - d)(x - d)^H`` as ``(T, M, M)``, and the number of samples in the T tiles together.
    Then `on_output` gets the piece's ``w^H x``. Both arrays are reused, so copy what you keep. Only
    a tile that `last` has ended can be short. Clipping is judged in each tile by itself.
    """

    def __init__(
        self,
        channels: int,
        on_output: Callable[[Complex64], None] | None = None,
        *,
        watch_rails: bool = False,
        tile_samples: int = TILE_SAMPLES,
        on_tiles: Callable[[Complex, int], None] | None = None,
    ) -> None:
        if tile_samples not in _TILE_LENGTHS:
            raise ValueError(
                f"tile_samples must be a multiple of 8 from 16 to {TILE_SAMPLES}, "
                f"not {tile_samples}."
            )
        self.sums = np.zeros((channels + 1, channels), np.complex128)  # as in `plain_sweep`
        self.count = 0
        self.clipped = 0
        self.peak = 0.0  # the largest size of any I or Q; with `on_output` it may be infinity
        self._channels, self._watch_rails = (0,) * channels, watch_rails
        self._sweep = Sweeper(channels)
        self._tile_samples, self._on_tiles = int(tile_samples), on_tiles
        piece_tiles = _PIECE_SAMPLES // self._tile_samples
        if on_tiles:
            piece_tiles = min(piece_tiles, max(_PIECE_TILE_ENTRIES // channels**2, 1))
        self._piece_samples = piece_tiles * self._tile_samples
        self._tiles = np.zeros((piece_tiles if on_tiles else 1, channels, channels), np.complex128)
        self._terms = np.zeros(4 * channels, np.float32)
        self.origin, self.weights = self._terms.view(np.complex64).reshape(2, channels)
        self._held: Samples = np.empty((self._tile_samples, channels), np.complex64)
        self._held_count = 0
        self.piece: Samples = _NO_SAMPLES  # the samples last swept; valid during the two calls
        self._on_output = on_output
        self._output_floats = aligned_floats(2 * self._piece_samples if on_output else 0)
        self._output = self._output_floats.view(np.complex64)

    def start(self, origin: Complex, weights: Complex | float = 0.0) -> None:
        """Begin a section, with ``(M,)`` DC offsets and weights."""
        self.sums.fill(0)
        self.count = self.clipped = self._held_count = 0
        self.peak = 0.0
        self.origin[:] = origin
        self.weights[:] = weights

    def add(self, samples: Samples, last: bool) -> None:
        """Take the next samples; `last` ends the tiling with them."""
        if self._held_count:
            head = samples[: self._tile_samples - self._held_count]
            samples = samples[len(head) :]
            self._hold(head)
            if last or self._held_count == self._tile_samples:
                self._take(self._held[: self._held_count])
                self._held_count = 0
        if not last and (spare := len(samples) % self._tile_samples):
            self._hold(samples[-spare:])
            samples = samples[:-spare]
        while len(samples) > self._piece_samples:
            self._take(samples[: self._piece_samples])
            samples = samples[self._piece_samples :]
        if len(samples):
            self._take(samples)

    def _hold(self, samples: Samples) -> None:
        if samples.dtype != self._held.dtype:
            if self._held_count:  # the type has changed in mid-tile
                self._held, samples = to_complex64(self._held), to_complex64(samples)
            else:
                self._held = empty_samples(self._tile_samples, len(self._channels), samples.dtype)
        end = self._held_count + len(samples)
        self._held[self._held_count : end] = samples
        self._held_count = end

    def _count_clipped(self, samples: Samples) -> None:
        # A copy as floats serves every stored type with one compiled kernel, and is seldom needed.
        floats = np.array(to_complex64(samples)).view(np.float32)
        for start in range(0, len(floats), self._tile_samples):
            tile = floats[start : start + self._tile_samples]
            self.clipped += count_clipped(tile.reshape(-1))

    def _take(self, samples: Samples) -> None:
        values, offset, scale = flat_values(samples)
        peak = self._sweep(
            values, self._channels, offset, scale, self._terms, self._tile_samples, self.sums,
            self._tiles, self._output_floats,
        )  # fmt: skip
        self.peak = max(self.peak, peak)
        if self._watch_rails and not peak < RAIL:
            self._count_clipped(samples)
        self.count += len(samples)
        self.piece = samples
        if self._on_tiles is not None:
            self._on_tiles(self._tiles[: -(-len(samples) // self._tile_samples)], len(samples))
        if self._on_output is not None:
            self._on_output(self._output[: len(samples)])
        self.piece = _NO_SAMPLES  # or a file's map would be let go on the way to the next decision
