"""Following the DC offset, which every sum is taken about, without learning a carrier as DC.

An offset stands still, and a carrier turns. A carrier at a multiple of the frame rate is back at
the same phase in every window, so an offset must stand still within each frame too.
"""

import math

import numpy as np

from sdr_cr.arrays import Complex, Complex64, Real
from sdr_cr.dsp.excerpt import Excerpt
from sdr_cr.dsp.moments import Moments
from sdr_cr.dsp.scalars import scaled
from sdr_cr.jit import brief_kernel

# The offset is a mean over this many samples or windows, whichever is more. Its error is then
# 42 dB under the noise.
_MEMORY_SAMPLES, _MEMORY_WINDOWS = 16384, 16
# A new offset must stand still for a second, counted as no fewer and no more windows than these.
_STEP_WINDOWS = 16, 100
# With no offset known, a large one holds idle calls back for this many windows. Within that, a
# strong carrier shows itself; a weak one may take longer, and is then dropped again.
_FIRST_WINDOWS = 4, 16
_HARMLESS = 0.25  # of the noise power: an offset that changes by less needs no proof
_STILL_SHARE = 0.01  # of its power, by which it may move besides: a tenth of a radian
_CHANCE_VARIANCES = 30  # a window's mean strays this far by chance less than once in a million
_DRIFT_TURNS = 0.1  # in a frame: no true offset turns as fast
_TURN_DEVIATIONS = 5  # a turn is measured this far wrong less than once in a million


class _Trial:
    """The evidence on whether an offset that is new against `base` ``(M,)`` stands still."""

    def __init__(self, base: Complex, step_windows: int, frame_samples: int) -> None:
        self._base, self._step_windows = base.copy(), step_windows
        self._frame_samples = frame_samples
        self._anchor: Complex | None = None
        self._seen, self._scatter = 0, 0.0  # windows, and the sum of their means' variances
        self._start_again()

    def _start_again(self) -> None:
        self.windows = 0
        self._turns = self._squares = self._weights = 0.0
        self._last: tuple[Complex, float, Real] | None = None  # a window's mean, variance and noise
        self._shifts, self._shift_variances = np.zeros_like(self._base), 0.0
        self._guards, self._shifts_in_guards = 0, False

    def add(self, offset: Complex, sums: Moments, excerpt: Excerpt, noise: Real) -> bool:
        """Take a window at `offset`. If that has moved, start again and return true."""
        half = max(excerpt.count // 2, 1)
        change = (excerpt.samples[-half:] - excerpt.samples[:half]).sum(axis=0) / half
        # Noise that is strong near the centre moves a mean further than white noise does.
        self._seen += 1
        self._scatter += _power(change, noise) * half / (2 * sums.count)
        chance = max(_chance(sums), _CHANCE_VARIANCES * self._scatter / self._seen)
        new = offset - self._base
        allowed = _STILL_SHARE * max(_power(offset, noise), _power(new, noise)) + _HARMLESS + chance
        moved = self._anchor is not None and _power(offset - self._anchor, noise) > allowed
        if moved:
            self._start_again()
        if self.windows % self._step_windows == 0:  # again and again, as a true offset drifts
            self._anchor = offset.copy()
        strength = len(new) * _power(new, noise) + 1e-30
        # The angle from one half to the other, over that of a carrier which turns once in a frame.
        slowest = math.pi * min(sums.count / self._frame_samples, 1)
        turns = float(np.vdot(new / noise, change).imag) / strength / slowest
        weight = half * strength * slowest**2  # one over its variance; windows differ in length
        self.windows += 1
        self._weights += weight
        self._turns += weight * turns
        self._squares += weight * turns**2
        self._last = window_mean(sums), chance / _CHANCE_VARIANCES, noise
        return moved

    def add_guard(self, sums: Moments) -> None:
        """Take the guard after the last window, in which a slow carrier has turned much further."""
        last, self._last = self._last, None
        if last is None or sums.count < 2 or not np.isfinite(sums.sums).all():
            return
        mean, variance, noise = last
        own = float(np.mean(sums.sums[:-1].diagonal().real / noise)) / sums.count
        self._guards += 1
        self._shifts += window_mean(sums) - mean
        # The guard's own mean is taken to be no better than the window's, which allows for colour.
        self._shift_variances += variance + max(variance, own / sums.count)
        drift = _STILL_SHARE * _power(mean, noise) * self._guards**2
        chance = _CHANCE_VARIANCES * self._shift_variances
        self._shifts_in_guards = _power(self._shifts, noise) > chance + drift

    @property
    def still(self) -> bool:
        return abs(self._turns) + self._error() < self._weights and not self._shifts_in_guards

    @property
    def turning(self) -> bool:
        least = abs(self._turns) - self._error()
        return least > _DRIFT_TURNS * self._weights or self._shifts_in_guards

    def _error(self) -> float:
        """The most by which chance moves the weighted sum of the turns."""
        scatter = (self._squares - self._turns**2 / self._weights) / self.windows  # 1 if white
        return _TURN_DEVIATIONS * math.sqrt(max(scatter, 1) * self._weights)


class DcTracker:
    """`offset` is ``(M,)``, in full-scale units. It is a first guess until `known` is set."""

    def __init__(
        self, channels: int, offset: Complex | None, frame_samples: int, frames_per_s: float
    ) -> None:
        self.known = offset is not None
        self.offset = np.zeros(channels, np.complex128)
        if offset is not None:
            self.offset += offset
        self._proven = self.offset.copy()
        self._frame_samples = frame_samples
        self._samples = _MEMORY_SAMPLES if self.known else 0
        self._step_windows = min(max(_STEP_WINDOWS[0], round(frames_per_s)), _STEP_WINDOWS[1])
        self._followed: _Trial | None = None  # of `offset`, once it has left `_proven`
        self._step: _Trial | None = None  # of another offset, which is not followed
        self._windows = 0

    def in_doubt(self, sums: Moments, noise: Real) -> bool:
        """Whether a window's own mean, taken for DC while none is known, may be a carrier."""
        return not self.known and _power(window_mean(sums), noise) > _HARMLESS + _chance(sums)

    def guess(self, sums: Moments) -> None:
        """Take a window that is not noise, while nothing better is known."""
        if not self.known:
            self.offset[:] = window_mean(sums)

    def quiet(self, sums: Moments, excerpt: Excerpt, noise: Real, level: float) -> None:
        """Take a window of noise. Its channels' powers are ``(M,)`` `noise` times `level`."""
        self._windows += 1
        if not self.known and self.in_doubt(sums, noise * level):
            self._acquire(sums, excerpt, noise * level)
            return
        self.known, self._step = True, None
        memory = max(_MEMORY_WINDOWS * sums.count, _MEMORY_SAMPLES)
        self._samples = min(self._samples + sums.count, memory)
        follow_mean(self.offset, sums.origin, sums.sums, sums.count, sums.count / self._samples)
        if self._windows % _MEMORY_WINDOWS == 0:  # it cannot creep far in less
            harmless = _HARMLESS + _CHANCE_VARIANCES / self._samples
            if _power(self.offset - self._proven, noise * level) < harmless:
                self._followed = None
            elif self._followed is None:
                self._followed = self._trial(self._proven)
        if (trial := self._followed) is None:
            return
        if trial.add(self.offset, sums, excerpt, noise * level) or trial.turning:
            self._take(self._proven, _MEMORY_SAMPLES)  # what was followed is a carrier
        elif trial.windows >= self._step_windows and trial.still:
            self._take(self.offset, self._samples)

    def shifted(self, sums: Moments, excerpt: Excerpt, noise: Real) -> None:
        """Take a window that is noise but for its mean, which may be a new offset."""
        trial = self._step = self._step or self._trial(self.offset)
        trial.add(window_mean(sums), sums, excerpt, noise)
        if trial.windows >= self._step_windows and trial.still:
            self._take(window_mean(sums), sums.count)

    def guard(self, sums: Moments) -> None:
        """Take the sums of the guard that follows a window, about any origin."""
        for trial in (self._followed, self._step):
            if trial is not None:
                trial.add_guard(sums)

    def _acquire(self, sums: Moments, excerpt: Excerpt, noise: Real) -> None:
        """Take one of the first windows, whose mean is too large to be believed at once."""
        trial = self._step = self._step or self._trial(self._proven)
        self.offset[:] = window_mean(sums)
        trial.add(self.offset, sums, excerpt, noise)
        fewest, longest = _FIRST_WINDOWS
        waited = trial.windows >= longest
        if (trial.windows >= fewest and trial.still) or (waited and not trial.turning):
            self.known, self._samples = True, sums.count
            self._followed, self._step = trial, None
        elif waited or self._windows >= 2 * longest:
            self._take(self._proven, _MEMORY_SAMPLES)  # a carrier, which now counts as energy

    def _trial(self, base: Complex) -> _Trial:
        return _Trial(base, self._step_windows, self._frame_samples)

    def _take(self, offset: Complex, samples: int) -> None:
        """Take an offset as proven, and as the mean of this many samples."""
        self.offset[:] = self._proven[:] = offset
        self.known, self._samples = True, samples
        self._followed = self._step = None


def window_mean(sums: Moments) -> Complex:
    return np.asarray(sums.origin + sums.sums[-1] / sums.count, np.complex128)


def _power(offset: Complex, noise: Real) -> float:
    """The mean over channels of an offset's power, as a multiple of the noise."""
    return float(np.vdot(offset / noise, offset).real) / len(offset)


def _chance(sums: Moments) -> float:
    return _CHANCE_VARIANCES / sums.count


@brief_kernel
def follow_mean(offset: Complex, origin: Complex64, sums: Complex, count: int, gain: float) -> None:
    """Move `offset` towards a window's mean. On arrays this small, NumPy's overhead is the cost."""
    for i in range(len(offset)):
        offset[i] += scaled(origin[i] + scaled(sums[-1, i], 1 / count) - offset[i], gain)
