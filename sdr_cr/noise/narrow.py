"""Finding a narrow signal in a wide band, whose energy alone stays under the threshold.

Each bin of the window's spectrum has a limit, made of the noise's shape and of room for a spur.
Both follow the spectrum of quiet windows, but only as far as a front end could explain them. So
whatever is heard, no more than a small spur's worth of a signal is ever learned as normal.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import special

from sdr_cr.arrays import Complex, Complex64, Real
from sdr_cr.dsp.excerpt import Excerpt
from sdr_cr.dsp.periodogram import BINS, Periodogram, hann
from sdr_cr.noise.shape import envelope, widened

_FALSE_ALARM = 1e-6  # for a window of noise, in all its bins together
# The screening limits pass noise on this often at most, or else lie this far under the final ones.
_SCREEN_ALARM, _SCREEN_SHARE = 0.2, 0.8
_SHORTEST_SEGMENT = 32  # samples; with fewer, a line is no easier to see than its energy
_OVERLAP_LOSS = 1.2  # Hann segments that overlap by half count as this many times fewer
_OVERLAPPED_VALUES = 1024  # in a window that is short enough to afford twice the transforms
# Room for a spur, as shares of the whole noise power: in every bin, at most, and at the centre.
_LEAST_SPUR, _LARGEST_SPUR, _DC_SPIKE = 0.0025, 0.025, 0.05
_SURE_SIGNAL, _LINE_BINS = 0.05, 3  # the share that no spur has, and the bins that it spreads over
_UNKNOWN_SHAPE = 1.5  # over white noise, until a shape is known: two thirds of the band is passed
_SHAPE_ERROR = 1.15  # of a measured shape, 0.6 dB
_LOWEST_SHAPE = 0.5  # of the mean, even beyond a filter's edge, which leakage and impulses fill
# The shape is learned from a batch of windows. The first batch is short, and later
# ones take one window in a few, so that learning costs little.
_FIRST_BATCH, _BATCH, _ONE_IN = 6, 32, 16
_QUIET_SHARE = 0.25  # the quantile of a batch that is learned, so that bursts are left out
_QUANTILE_ERROR = 2.5  # in deviations of a mean: about two deviations of that quantile


class NarrowCheck:
    """`spectrum` is the reference's, if it has one, and `covariance` that of the noise."""

    def __init__(
        self, sensed: NDArray[np.intp], covariance: Complex, spectrum: Real | None
    ) -> None:
        self._sensed, self._spectrum = sensed, spectrum
        own = covariance[np.ix_(sensed, sensed)]
        deviations = np.sqrt(np.maximum(own.diagonal().real, 1e-300))
        most_alike = np.linalg.eigvalsh(own / np.outer(deviations, deviations))[-1]
        self._independent_antennas = len(sensed) / max(float(most_alike), 1.0)
        self._count = self._segments = self._length = self._windows = 0
        self._batch: list[NDArray[np.float32]] = []
        self._learned: tuple[Real, Real] | None = None  # the shape, and the spurs over it

    def finds(self, excerpt: Excerpt, dc: Complex64, floors: Real, level: float) -> bool:
        """Whether a narrow signal stands out. The arguments are as `Periodogram.excess` takes."""
        if excerpt.count != self._count:
            self._fit(excerpt)
        if not self._segments:
            return False
        return self._periodogram.excess(excerpt.values, dc, floors, level) > 0

    @property
    def peak_cycles_per_sample(self) -> float:
        """Where the last window stood highest over its limits."""
        return float(np.fft.fftfreq(BINS)[np.argmax(self._periodogram.power / self._limits)])

    def learn(self) -> None:
        """Take in the last window that `finds` saw, whose energy was that of noise."""
        self._windows += 1
        early = self._windows <= _FIRST_BATCH + _BATCH
        if not self._segments or not (early or self._windows % _ONE_IN == 0):
            return
        self._batch.append(self._periodogram.power)
        if len(self._batch) < (_FIRST_BATCH if self._learned is None else _BATCH):
            return
        averaged = self._screened
        bias = special.gammaincinv(averaged, _QUIET_SHARE) / averaged
        seen = np.quantile(self._batch, _QUIET_SHARE, axis=0) / bias
        error = 1 + _QUANTILE_ERROR / math.sqrt(averaged * len(self._batch))
        shape = envelope(seen)
        # A line that is too strong for a spur is a signal, and nothing of it is learned.
        signal = widened((seen - shape) * bias, _LINE_BINS) > _SURE_SIGNAL * self._line[0]
        spurs = np.where(signal, 0.0, (seen - shape) * error)
        if early and self._learned is not None:  # one burst could fill so short a batch
            spurs = np.minimum(spurs, widened(self._learned[1], 1))
        if self._spectrum is None:  # nothing else stands under a bin that chance has put low
            shape *= max(error, _SHAPE_ERROR)
        self._learned, self._batch = (shape, spurs), []
        self._set_limits()

    def _fit(self, excerpt: Excerpt) -> None:
        """Choose the segments for an excerpt of this length."""
        count = self._count = excerpt.count
        # Two thirds of a short window, so that two overlapping segments cover it.
        length = min(BINS, 2 * (count // 3)) if excerpt.contiguous else BINS
        if length < _SHORTEST_SEGMENT or count < length:
            self._segments = 0
            return
        short = count * len(self._sensed) <= _OVERLAPPED_VALUES or count < 2 * BINS
        overlaps = excerpt.contiguous and short
        starts = range(0, count - length + 1, length // 2 if overlaps else length)
        self._segments = len(starts)
        self._periodogram = Periodogram(length, starts, self._sensed, excerpt.samples.shape[1])
        # How many independent spectra the screened segments are worth, and all of them.
        worth = self._independent_antennas / (_OVERLAP_LOSS if overlaps else 1)
        self._screened = max(worth * self._periodogram.screened / len(self._sensed), 1)
        self._averaged = max(worth * self._segments, 1)
        if length != self._length:
            self._length, self._windows, self._learned = length, 0, None
            # The spectrum of a line at the centre that has the power of the noise.
            self._line = np.abs(np.fft.fft(hann(length), BINS)) ** 2
        self._batch = []
        self._set_limits()

    def _set_limits(self) -> None:
        line = self._line
        shape = np.full(BINS, _LOWEST_SHAPE)
        if self._spectrum is not None:
            blurred = np.fft.ifft(np.fft.fft(self._spectrum) * np.fft.fft(line)).real / BINS
            measured = blurred if self._length < BINS else self._spectrum
            shape = np.maximum(shape, _SHAPE_ERROR * measured)
        elif self._learned is None:
            shape[:] = _UNKNOWN_SHAPE
        spurs = np.full(BINS, line[0] * (_LARGEST_SPUR if self._spectrum is None else _LEAST_SPUR))
        if self._learned is not None:
            shape = np.maximum(shape, self._learned[0])
            spurs = np.minimum(self._learned[1] + _LEAST_SPUR * line[0], _LARGEST_SPUR * line[0])
        # A spur may wander by a bin.
        shape, spurs = widened(shape, 1), np.maximum(widened(spurs, 1), _DC_SPIKE * line)
        self._limits = _limits(shape, spurs, self._averaged, _FALSE_ALARM)
        screening = _limits(shape, spurs, self._screened, _SCREEN_ALARM)
        self._periodogram.set_limits(
            np.minimum(screening, _SCREEN_SHARE * self._limits), self._limits
        )


def _limits(shape: Real, spurs: Real, averaged: float, false_alarm: float) -> Real:
    """Return what a mean of `averaged` spectra exceeds, in any bin, with this chance."""
    chance = special.gammainccinv(averaged, false_alarm / BINS) / averaged
    # Noise adds to a spur in amplitude.
    return np.asarray((np.sqrt(spurs + shape) + np.sqrt(shape) * (math.sqrt(chance) - 1)) ** 2)
