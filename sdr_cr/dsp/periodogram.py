"""Welch's averaged periodogram of a few short segments, in microseconds.

A library's transform costs more in its call than this takes in all. This one is Pease's radix-2
form, whose stages are all the same loop. Its length is a constant, so the compiler vectorises it.
"""

from itertools import product

import numpy as np
from numpy.typing import NDArray

from sdr_cr.arrays import Complex64, Real
from sdr_cr.jit import brief_kernel
from sdr_cr.jit.stack import on_stack

Floats = NDArray[np.float32]

_STAGES = 8
BINS = 1 << _STAGES
_HALF = BINS // 2
_INDEX = np.arange(BINS)
_TURNS = np.array([_INDEX[:_HALF] >> stage << stage for stage in range(_STAGES)]) / BINS
# A row for each stage: the real parts of its twiddle factors, and then the imaginary parts.
_TWIDDLES = np.hstack([np.cos(2 * np.pi * _TURNS), -np.sin(2 * np.pi * _TURNS)]).astype(np.float32)
# The transform leaves each bin at the index with its bits reversed.
_ORDER = sum((_INDEX >> bit & 1) << (_STAGES - 1 - bit) for bit in range(_STAGES))
# Noise is cleared by a quarter of the segments, or by three, which weak signals seldom pass.
_SCREENED_ONE_IN, _FEWEST_SCREENED = 4, 3


def hann(length: int) -> Real:
    """Return the periodic Hann taper, scaled so that white noise of power 1 gives bins of 1."""
    taper = np.sin(np.pi * np.arange(length) / length) ** 2
    return np.asarray(taper / np.linalg.norm(taper), np.float64)


class Periodogram:
    """For segments of up to `BINS` samples, of the `sensed` ones among M `channels`.

    A few of the segments are screened first, and the rest are transformed only if those come near
    the limits. Bins are in the order of `numpy.fft`.
    """

    def __init__(
        self, segment_samples: int, starts: range, sensed: NDArray[np.intp], channels: int
    ) -> None:
        self._taper = hann(segment_samples).astype(np.float32)
        count = len(starts) * len(sensed)
        self.screened = min(max(_FEWEST_SCREENED, count // _SCREENED_ONE_IN), count)
        # Those that are screened are spread over the window and over the antennas.
        spread = (2 * np.arange(self.screened) + 1) * len(starts) // (2 * self.screened)
        first = dict.fromkeys((int(at), k % len(sensed)) for k, at in enumerate(spread))
        order = first | dict.fromkeys(product(range(len(starts)), range(len(sensed))))
        self._lanes = np.array(
            [(2 * (starts[at] * channels + sensed[k]), k, sensed[k]) for at, k in order], np.intp
        )
        # The screened segments' spectrum, and the inverses of their limits and of the final ones.
        self._rows = np.ones((3, BINS), np.float32)

    @property
    def power(self) -> Floats:
        """The ``(BINS,)`` spectrum of the segments that the last call of `excess` screened."""
        return np.take(self._rows[0], _ORDER)

    def set_limits(self, screening: Real, final: Real) -> None:
        self._rows[1:] = 1 / screening[_ORDER], 1 / final[_ORDER]

    def excess(self, values: Floats, dc: Complex64, floors: Real, level: float) -> int:
        """Return how many bins are over their final limits.

        `values` are the I and Q of ``(n, M)`` samples, and `dc` is their ``(M,)`` offset. Each
        segment is divided by its noise power, `floors` ``(K,)`` times `level`, or by its own power
        if that is more. So an impulse cannot outweigh the other segments.
        """
        return _excess(
            values, self._lanes, self.screened, dc, floors, level, self._taper, self._rows
        )


@brief_kernel
def _excess(
    values: Floats,
    lanes: NDArray[np.intp],
    screened: int,
    dc: Complex64,
    floors: Real,
    level: float,
    taper: Floats,
    rows: Floats,
) -> int:
    """Each of the `lanes` holds a segment's first value, its antenna, and that one's channel."""
    # Real parts, then imaginary parts.
    x, y = on_stack(2 * BINS, np.float32), on_stack(2 * BINS, np.float32)
    total = on_stack(BINS, np.float32)
    width, over = np.uintp(2 * len(dc)), 0
    for lane in range(len(lanes)):
        # Unsigned, or the check for negative indices stops SIMD.
        first, origin = np.uintp(lanes[lane, 0]), dc[lanes[lane, 2]]
        for t in range(len(taper), BINS):
            x[t] = x[BINS + t] = 0
        for t in range(len(taper)):
            at = first + np.uintp(t) * width
            x[t] = (values[at] - origin.real) * taper[t]
            x[BINS + t] = (values[at + np.uintp(1)] - origin.imag) * taper[t]
        for pair in range(_STAGES // 2):
            _stage(x, y, 2 * pair)
            _stage(y, x, 2 * pair + 1)
        for t in range(BINS):
            x[t] = x[t] * x[t] + x[BINS + t] * x[BINS + t]
        # Folded first, since additions in a row would each wait for the last.
        for t in range(_HALF):
            y[t] = x[t] + x[t + _HALF]
        own = 0.0
        for t in range(0, _HALF, 4):
            own += (y[t] + y[t + 1]) + (y[t + 2] + y[t + 3])
        weight = np.float32(1 / max(own / BINS, floors[lanes[lane, 1]] * level))
        for t in range(BINS):
            total[t] += x[t] * weight
        if lane + 1 == screened:
            for t in range(BINS):
                rows[0, t] = total[t] / np.float32(screened)
                over += int(rows[0, t] * rows[1, t] > 1)
            if not over:
                return 0
    over = 0
    for t in range(BINS):
        over += int(total[t] * rows[2, t] > len(lanes))
    return over


@brief_kernel
def _stage(old: Floats, new: Floats, stage: int) -> None:
    twiddles = _TWIDDLES[stage]
    for t in range(_HALF):
        ar, br, ai, bi = old[t], old[t + _HALF], old[BINS + t], old[BINS + t + _HALF]
        cos, sin = twiddles[t], twiddles[t + _HALF]
        new[2 * t], new[2 * t + 1] = ar + br, (ar - br) * cos - (ai - bi) * sin
        new[BINS + 2 * t], new[BINS + 2 * t + 1] = ai + bi, (ar - br) * sin + (ai - bi) * cos
