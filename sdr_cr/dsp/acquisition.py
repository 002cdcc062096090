"""Finding a pilot whose delay and carrier offset are both unknown.

A carrier offset turns every product ``x[t + 1] conj(x[t])`` by the same angle. One correlation of
these products therefore finds the delay at any offset, and the pilot's own test then confirms it.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from sdr_cr.arrays import Complex64
from sdr_cr.dsp.pilot import WIDEST_CYCLES_PER_SAMPLE, PilotFinder

_LEAST_BLOCK_SAMPLES = 8192  # a block is searched in a millisecond or less
_BLOCK_PER_OVERLAP = 3
_TRANSFORM_PER_PILOT = 4  # many short transforms run side by side, far faster than one long one
_WHITE_SPREAD = 2.0  # eigenvalues within this ratio leave nothing for whitening to null
# Without a pilot each lag's score is exponential with a mean of 1, so about one block in ten has
# a candidate to test.
_LEAST_SCORE = 12.0
_CONFIRMED_LAGS = 32  # either side of a candidate, since a chirp's products peak only broadly
_STRICTNESS = 100  # a false pilot here would move the search, so it must be this much rarer
_LOADING = 1e-5  # of the mean power, so that a dead channel can be whitened
_TINY = 1e-30


class Acquired(NamedTuple):
    lag: int  # from the start of the block
    cycles_per_sample: float


class Acquirer:
    """Searches blocks of `block_samples`, which overlap by the pilot and `more_overlap`."""

    def __init__(self, pilot: Complex64, channels: int, more_overlap: int) -> None:
        self._length = len(pilot)
        self.overlap_samples = len(pilot) + more_overlap
        self.block_samples = max(_BLOCK_PER_OVERLAP * self.overlap_samples, _LEAST_BLOCK_SAMPLES)
        products = pilot[1:] * pilot[:-1].conj()
        products /= max(float(np.linalg.norm(products)), _TINY)
        size = fft.next_fast_len(_TRANSFORM_PER_PILOT * len(pilot))
        self._template = fft.fft(products, size).conj()
        lags = 2 * max(_CONFIRMED_LAGS, channels) + 1
        self._reach = lags // 2
        self._finder = PilotFinder(pilot, channels, lags, WIDEST_CYCLES_PER_SAMPLE)

    def find(self, samples: Complex64) -> Acquired | None:
        """Search ``(n, M)`` samples, at most a block."""
        if len(samples) < self._length:
            return None
        rows = np.array(samples.T, order="C")
        with np.errstate(all="ignore"):
            dc = rows.mean(axis=1, keepdims=True)
            rows -= dc
            scores = self._scores(rows)
        if scores is None:
            return None
        candidates = {int(row.argmax()) for row in scores if row.max() > _LEAST_SCORE}
        for candidate in sorted(candidates):
            first = max(candidate - self._reach, 0)
            near = np.array(samples[first : candidate + self._length + self._reach])
            trials = _STRICTNESS * self.block_samples
            fit = self._finder.find(near, dc[:, 0].astype(np.complex128), tried_lags=trials)
            if fit is not None and fit.found:
                return Acquired(first + fit.lag, fit.cycles_per_sample)
        return None

    def _scores(self, rows: Complex64) -> NDArray[np.float32] | None:
        """Score each lag of ``(M, n)`` samples as they are, and whitened too if that matters.

        Whitening nulls a strong primary, but raises the noise when there is none.
        """
        conjugates = rows.conj()
        covariance = (rows @ conjugates.T).astype(np.complex128)
        power = covariance.trace().real / len(rows)
        if not _TINY < power < 1 / _TINY:
            return None
        values, vectors = np.linalg.eigh(covariance / power)
        views = [rows]
        if values[-1] > _WHITE_SPREAD * values[0]:
            precision = (vectors / (values + _LOADING)) @ vectors.conj().T
            views.append(precision.astype(np.complex64) @ rows)
        size, count = len(self._template), rows.shape[1] - 1
        step = size - self._length + 1  # lags that each transform gives, by overlap-save
        lags = count - self._length + 2
        products = np.zeros((len(views), (lags - 1) // step * step + size), np.complex64)
        for view, row in zip(views, products, strict=True):
            (view[:, 1:] * conjugates[:, :-1]).sum(axis=0, out=row[:count])
        # Only their angles count, so that a loud stretch scores no higher than a quiet one.
        products *= 1 / (np.abs(products) + _TINY)
        spectra = fft.fft(sliding_window_view(products, size, axis=1)[:, ::step])
        spectra *= self._template
        sizes = np.abs(fft.ifft(spectra, overwrite_x=True)[..., :step])
        scores: NDArray[np.float32] = np.square(sizes.reshape(len(views), -1)[:, :lags])
        return scores
