"""Learning a noise reference from a run's first sensing windows, for `sensing.learn_noise`."""

import logging
from dataclasses import replace

import numpy as np

from sdr_cr.arrays import Complex64, Samples, to_complex64
from sdr_cr.config import Settings
from sdr_cr.frame import FrameLayout
from sdr_cr.noise.choice import surveyed_reference
from sdr_cr.noise.reference import NoiseReference
from sdr_cr.notices import Warnings

_WINDOWS = 64  # enough that a primary which is on nine tenths of the time leaves a few quiet
_FEWEST_SAMPLES = 16384  # which give the level to 0.03 dB
_MOST_VALUES = 1 << 21  # samples times channels that are kept: 16 MiB

# Learning starts again each time that it finds no noise, which may be many times a second.
_warnings = Warnings(logging.getLogger(__name__))


class Learner:
    """Keeps the first sensing windows of a run, to survey them."""

    def __init__(self, settings: Settings, layout: FrameLayout) -> None:
        self._settings, self._layout = settings, layout
        self._parts: list[Complex64] = []
        self._room = _MOST_VALUES // layout.channels
        self._window_room = self._room // _WINDOWS
        self._windows = self._samples = self._in_window = 0

    @property
    def full(self) -> bool:
        enough = self._windows >= _WINDOWS and self._samples >= _FEWEST_SAMPLES
        return enough or self._samples >= self._room

    def add(self, samples: Samples, last: bool) -> None:
        if self.full:
            return
        kept = samples[: self._window_room - self._in_window]
        self._parts.append(np.array(to_complex64(kept)))
        self._in_window += len(kept)
        if last:
            self._samples += self._in_window
            self._windows, self._in_window = self._windows + 1, 0

    def reference(self) -> NoiseReference | None:
        x = np.concatenate(self._parts)
        found = surveyed_reference(
            self._settings, self._layout, lambda at, n: x[at : at + n], range(len(x)), "learned",
            _warnings.warn,
        )  # fmt: skip
        # A carrier may have had one phase in all these windows, so the DC has yet to be proven.
        return found and replace(found, dc=None)
