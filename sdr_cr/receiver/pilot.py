"""The pilot stage: it keeps the samples about where the pilot is due, and searches them."""

import numpy as np

from sdr_cr.arrays import Complex, Complex64, Samples, to_complex64
from sdr_cr.config import Settings
from sdr_cr.dsp.clipping import count_clipped
from sdr_cr.dsp.pilot import PilotFinder, PilotFit
from sdr_cr.frame import FrameLayout


class PilotSearch:
    """The search starts `early_samples` before the pilot, and ends `late_samples` after it."""

    def __init__(self, settings: Settings, layout: FrameLayout) -> None:
        self._pilot_samples = len(layout.pilot)
        self.early_samples = self.late_samples = 0
        self._finder = None
        if self._pilot_samples:
            self.late_samples = settings.pilot.search_samples
            self.early_samples = min(self.late_samples, layout.guard_samples)
            room = layout.usable_samples - (layout.pinned_sensing_samples or 0)
            lags = self.early_samples + min(self.late_samples, room) + 1
            offset = settings.pilot.max_offset_hz / layout.rate_hz
            self._finder = PilotFinder(layout.pilot, layout.channels, lags, offset)
        span = self.early_samples + self._pilot_samples + self.late_samples
        self._buffer = np.empty((span, layout.channels), np.complex64)
        self._count = 0
        self._broken = False
        self._last_lag: int | None = None

    @property
    def samples(self) -> Complex64 | None:
        """The ``(n, M)`` samples that are searched; `None` if some of them were lost."""
        return None if self._broken else self._buffer[: self._count]

    @property
    def flags(self) -> list[str]:
        """What is wrong with those samples."""
        if (samples := self.samples) is None:
            return ["gap"] if self._pilot_samples else []
        return ["clipped"] if count_clipped(samples.reshape(-1).view(np.float32), 0.0, 1.0) else []

    def start(self) -> None:
        self._count, self._broken = 0, False

    def add(self, samples: Samples) -> None:
        end = self._count + len(samples)
        self._buffer[self._count : end] = to_complex64(samples)
        self._count = end

    def lose(self) -> None:
        self._broken = True

    def find(self, dc: Complex | None, *, hurried: bool) -> PilotFit | None:
        """Search about the offset `dc`, or else about the samples' own mean.

        A `hurried` search looks only where the pilot last was.
        """
        if self._finder is None or (samples := self.samples) is None:
            return None
        if dc is None:
            with np.errstate(invalid="ignore"):
                dc = samples.mean(axis=0, dtype=np.complex128)
        lag = self._last_lag
        known = hurried and lag is not None and lag + self._pilot_samples <= len(samples)
        fit = self._finder.find(samples, dc, lag if known else None)
        self._last_lag = fit.lag if fit is not None and fit.found else None
        return fit
