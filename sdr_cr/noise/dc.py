"""Following the DC offset, which every sum is taken about."""

import numpy as np

from sdr_cr.arrays import Complex

# The offset is a mean over this many samples or windows, whichever is more. Its error is then
# 42 dB under the noise.
_MEMORY_SAMPLES, _MEMORY_WINDOWS = 16384, 16
# A new offset must stand still for a second, counted as no fewer and no more windows than these.
_STEP_WINDOWS = 16, 100
_STILL_SHARE = 0.01  # of its power, by which it may move: a tenth of a radian
_CHANCE_VARIANCES = 30  # a window's mean strays this far by chance less than once in a million


class DcTracker:
    """`offset` is ``(M,)``, in full-scale units. It is a first guess until `known` is set."""

    def __init__(self, channels: int, offset: Complex | None, frames_per_s: float) -> None:
        self.known = offset is not None
        self.offset = np.zeros(channels, np.complex128)
        if offset is not None:
            self.offset += offset
        self._samples = _MEMORY_SAMPLES if self.known else 0
        self._step_windows = min(max(_STEP_WINDOWS[0], round(frames_per_s)), _STEP_WINDOWS[1])
        self._step = np.zeros_like(self.offset)
        self._step_count = 0

    def quiet(self, change: Complex, samples: int) -> None:
        """Take a window of noise, whose mean lies `change` from `offset`."""
        self._step_count = 0
        memory = max(_MEMORY_WINDOWS * samples, _MEMORY_SAMPLES)
        self._samples = min(self._samples + samples, memory)
        self.offset += change * (samples / self._samples)
        self.known = True

    def guess(self, change: Complex) -> None:
        """Take a window that is not noise, while nothing better is known."""
        self.offset += change

    def shifted(self, change: Complex, variance: float) -> None:
        """Take a window that is noise but for its mean, whose `variance` is given.

        A new DC offset stands still from window to window; a carrier near the centre turns.
        """
        turn = change - self._step
        moved = np.vdot(turn, turn).real / len(turn)
        size = np.vdot(change, change).real / len(turn)
        chance = _CHANCE_VARIANCES * variance
        if moved > _STILL_SHARE * size + chance or size < chance:
            self._step, self._step_count = change, 0
        self._step_count += 1
        if self._step_count >= self._step_windows:
            self.known, self._samples, self._step_count = False, 0, 0
