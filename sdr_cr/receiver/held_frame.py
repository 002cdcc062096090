"""One frame's samples, kept for the work that needs them more than once."""

import numpy as np

from sdr_cr.arrays import Complex64


class HeldFrame:
    """Lost samples are held as NaN, so that whatever is made from them shows as unseen."""

    def __init__(self, frame_samples: int, channels: int) -> None:
        self._buffer = np.zeros((frame_samples, channels), np.complex64)
        self._count = 0
        self._break = False  # samples of an unknown number were lost before the next ones

    @property
    def samples(self) -> Complex64:
        """The ``(n, M)`` samples so far."""
        return self._buffer[: self._count]

    def start(self) -> None:
        self._count, self._break = 0, False

    def add(self, samples: Complex64) -> None:
        self._buffer[self._count : self._count + len(samples)] = samples
        if self._break and len(samples):
            self._buffer[self._count], self._break = np.nan, False
        self._count += len(samples)

    def lose(self, count: int) -> None:
        """Note `count` missing samples, or 0 if their number is not known."""
        self._buffer[self._count : self._count + count] = np.nan
        self._count += count
        self._break = not count

    def steadied(
        self, first: int, count: int, centre: float, cycles_per_sample: float
    ) -> Complex64:
        """Return `count` samples from `first` on, without their DC or this carrier offset.

        They keep their phase at `centre`, counted from `first`. Outside the frame they are zeros.
        """
        inside = self.samples[max(first, 0) : max(first + count, 0)]
        part = np.zeros((count, inside.shape[1]), np.complex64)
        part[max(-first, 0) :][: len(inside)] = inside
        turns = np.exp(-2j * np.pi * cycles_per_sample * (np.arange(count) - centre))
        with np.errstate(invalid="ignore"):
            return np.asarray((part - part.mean(axis=0)) * turns[:, None].astype(np.complex64))
