"""Following the DC offset, which every sum is taken about, without learning a carrier as DC.

An offset stands still, and a carrier turns. A carrier at a multiple of the frame rate is back at
the same phase in every window, so an offset must stand still within the windows too.
"""

import math

import numpy as np

from sdr_cr.arrays import Complex, Complex64, Real
from sdr_cr.dsp.excerpt import Excerpt
from sdr_cr.dsp.moments import Moments
from sdr_cr.jit import kernel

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
_TURN_DEVIATIONS = 5  # a turn is measured this far wrong less than once in a million


class _Trial:
    """The evidence on one new offset. `anchor` is the ``(M,)`` mean that it must stay near."""

    def __init__(self, mean: Complex) -> None:
        self.anchor = mean
        self.windows = 0
        self._turns = self._squares = self._variances = 0.0

    def add(self, turn: float, variance: float) -> None:
        """Take the angle from the first half of a window to the second, and its variance."""
        self.windows += 1
        self._turns += turn
        self._squares += turn * turn
        self._variances += variance

    def turn_range(self) -> tuple[float, float]:
        """Return the least and the most that the size of the mean angle can be."""
        scatter = self._squares - self._turns**2 / self.windows  # coloured noise scatters more
        error = _TURN_DEVIATIONS * math.sqrt(max(scatter, self._variances))
        return (abs(self._turns) - error) / self.windows, (abs(self._turns) + error) / self.windows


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
        self._trial: _Trial | None = None
        self._on_trust = False  # whether `offset` has been followed away from `_proven`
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
        self.known = True
        memory = max(_MEMORY_WINDOWS * sums.count, _MEMORY_SAMPLES)
        self._samples = min(self._samples + sums.count, memory)
        follow_mean(self.offset, sums.origin, sums.sums, sums.count, sums.count / self._samples)
        if self._windows % _MEMORY_WINDOWS == 0:  # it cannot creep far in less
            harmless = _HARMLESS + _CHANCE_VARIANCES / self._samples
            self._on_trust = _power(self.offset - self._proven, noise * level) > harmless
        if self._on_trust:
            self.shifted(sums, excerpt, noise * level)
        else:
            self._trial = None

    def shifted(self, sums: Moments, excerpt: Excerpt, noise: Real) -> None:
        """Take a window that is noise but for its mean, which may be a new offset."""
        trial, moved = self._try(sums, excerpt, noise)
        least, most = trial.turn_range()
        if self._on_trust and (moved or least > self._slowest_turn(sums) / 2):
            self._take(self._proven)  # what was followed is a carrier
        elif trial.windows >= self._step_windows and most < self._slowest_turn(sums):
            self._proven = self.offset.copy() if self._on_trust else window_mean(sums)
            self._take(self._proven, self._samples if self._on_trust else sums.count)
            self._trial = None

    def _acquire(self, sums: Moments, excerpt: Excerpt, noise: Real) -> None:
        trial, _ = self._try(sums, excerpt, noise)
        least, most = trial.turn_range()
        slowest, (fewest, longest) = self._slowest_turn(sums), _FIRST_WINDOWS
        self.offset[:] = window_mean(sums)
        if (trial.windows >= fewest and most < slowest) or (
            trial.windows >= longest and least < slowest / 2
        ):
            self._take(self.offset, sums.count)
            self._on_trust = True
        elif self._windows >= 2 * longest or trial.windows >= longest:
            self._take(self._proven)  # it is a carrier, and from now on counts as energy

    def _take(self, offset: Complex, samples: int = _MEMORY_SAMPLES) -> None:
        self.offset[:] = offset
        self.known, self._on_trust, self._samples = True, False, samples

    def _slowest_turn(self, sums: Moments) -> float:
        """The angle, over half a window, of a carrier that turns once in a frame."""
        return math.pi * min(sums.count / self._frame_samples, 1)

    def _try(self, sums: Moments, excerpt: Excerpt, noise: Real) -> tuple[_Trial, bool]:
        """Add a window to the trial. Return that, and whether the mean has ended an earlier one."""
        mean, trial, moved = window_mean(sums), self._trial, False
        if trial is not None:
            size = max(_power(mean, noise), _power(mean - self._proven, noise))
            allowed = _STILL_SHARE * size + _HARMLESS + _chance(sums)
            moved = _power(mean - trial.anchor, noise) > allowed
        if trial is None or moved:
            trial = self._trial = _Trial(mean)
        elif trial.windows % self._step_windows == 0:  # a true offset drifts slowly
            trial.anchor = mean
        half = max(excerpt.count // 2, 1)
        change = (excerpt.samples[-half:] - excerpt.samples[:half]).sum(axis=0) / half
        new = mean - self._proven
        strength = len(new) * _power(new, noise) + 1e-30
        trial.add(float(np.vdot(new / noise, change).imag) / strength, 1 / (half * strength))
        return trial, moved


def window_mean(sums: Moments) -> Complex:
    return np.asarray(sums.origin + sums.sums[-1] / sums.count, np.complex128)


def _power(offset: Complex, noise: Real) -> float:
    """The mean over channels of an offset's power, as a multiple of the noise."""
    return float(np.vdot(offset / noise, offset).real) / len(offset)


def _chance(sums: Moments) -> float:
    return _CHANCE_VARIANCES / sums.count


@kernel
def follow_mean(offset: Complex, origin: Complex64, sums: Complex, count: int, gain: float) -> None:
    """Move `offset` towards a window's mean. On arrays this small, NumPy's overhead is the cost."""
    for i in range(len(offset)):
        offset[i] += gain * (origin[i] + sums[-1, i] / count - offset[i])
