"""The wide search: all of a frame after its window, at any carrier offset.

It works a block at a time as the samples pass, so that no message waits long for it. A block is
searched if the watch saw a signal come on in it, or if the whole frame is being swept. Both are
rationed by counts of samples and frames, never by the clock, so a replay searches what its run did.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from sdr_cr.arrays import Samples, to_complex64
from sdr_cr.dsp.acquisition import Acquirer
from sdr_cr.frame import FrameLayout
from sdr_cr.receiver.watch import Sighting

_SIGHTING_TILES = 4  # the watch notices a signal within this many tiles of its start
_MOST_SPARE_BLOCKS = 8.0
# Searching a sample takes some twenty times as long as receiving it. While no pilot is found, one
# frame in the first number is swept, and one block in the second is searched for a sighting.
_FRAMES_PER_SWEEP, _BLOCKS_PER_SEARCH = 128, 64
_FADE_FRAMES = 2  # misses in a row that are taken for a fade, and start no sweep


class Stray(NamedTuple):
    """A pilot that the narrow search missed."""

    sample: int  # the stream index of its start
    cycles_per_sample: float


class WideSearch:
    """For each frame: `clear`, `start`, then `add` each later sample while it is `active`."""

    def __init__(self, layout: FrameLayout, tile_samples: int) -> None:
        self.active = False
        self.stray: Stray | None = None
        self.swept = False  # all of this frame was searched, in vain
        self._layout, self._tile_samples = layout, tile_samples
        self._spare_blocks = _MOST_SPARE_BLOCKS
        self._wait_frames = self._frames_to_sweep = 0
        self._sweeping = False
        self._block_start = self._position = self._end = 0
        self._held: list[Samples] = []  # from `_block_start` to `_position`

    @cached_property
    def _acquirer(self) -> Acquirer:
        layout = self._layout
        return Acquirer(layout.pilot, layout.channels, _SIGHTING_TILES * self._tile_samples)

    def start(self, first: int, end: int, misses: int) -> None:
        """Search between these stream indices. The last `misses` frames showed no pilot."""
        earned = (
            (end - first) / (_BLOCKS_PER_SEARCH * self._acquirer.block_samples) if misses else 1.0
        )
        self._spare_blocks = min(self._spare_blocks + earned, _MOST_SPARE_BLOCKS)
        if misses < _FADE_FRAMES:
            self._wait_frames = self._frames_to_sweep = 0
        self._sweeping = misses >= _FADE_FRAMES and self._frames_to_sweep == 0
        if self._sweeping:
            self._frames_to_sweep = self._wait_frames
            self._wait_frames = min(2 * self._wait_frames + 1, _FRAMES_PER_SWEEP - 1)
        elif self._frames_to_sweep:
            self._frames_to_sweep -= 1
        self.active = self._sweeping or self._spare_blocks >= 1
        self._block_start, self._position, self._end, self._held = first, first, end, []

    def clear(self) -> None:
        """Forget the last frame, or this one if the narrow search has found its pilot."""
        self.stray, self.swept = None, False
        self.stop()

    def stop(self) -> None:
        """Search no more of this frame."""
        self.active, self._held = False, []

    def add(self, samples: Samples, sighting: Sighting | None) -> None:
        """Take the next samples. The watch has had them already, and has made this `sighting`."""
        acquirer, first = self._acquirer, self._position
        self._position += len(samples)
        step = acquirer.block_samples - acquirer.overlap_samples
        held_start = self._block_start
        while (end := min(self._block_start + acquirer.block_samples, self._end)) <= self._position:
            if span := self._wanted(self._block_start, end, sighting):
                part = to_complex64(samples[max(span.start - first, 0) : max(span.stop - first, 0)])
                if span.start < first:
                    held = self._joined()[span.start - held_start : span.stop - held_start]
                    part = np.concatenate([held, part])
                if found := acquirer.find(part):
                    self.stray = Stray(span.start + found.lag, found.cycles_per_sample)
            self.swept = self._sweeping and end == self._end and self.stray is None
            if self.stray is not None or end == self._end:
                self.stop()
                return
            self._block_start += step
        if self._block_start >= first:
            self._held, samples = [], samples[self._block_start - first :]
        elif self._block_start > held_start:
            self._held = [self._joined()[self._block_start - held_start :]]
        self._held.append(samples.copy())

    def _joined(self) -> Samples:
        return np.concatenate([to_complex64(part) for part in self._held])

    def _wanted(self, start: int, end: int, sighting: Sighting | None) -> range | None:
        """Return the stream indices to search in this block, if any."""
        if self._sweeping:
            return range(start, end)
        # A later sighting may or may not be known yet, as the chunks fall, so it must not count.
        if sighting is None or not start < sighting.sample <= end or self._spare_blocks < 1:
            return None
        self._spare_blocks -= 1
        earliest = sighting.sample - _SIGHTING_TILES * self._tile_samples
        return range(max(earliest, start), min(sighting.sample + len(self._layout.pilot), end))
