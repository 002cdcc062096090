"""Finding values that a converter has clipped: at full scale, or at a rail that nobody stated."""

import math

import numpy as np
from numpy.typing import NDArray

from sdr_cr.jit import brief_kernel

RAIL = 127 / 128  # the highest 8-bit value, so that converted recordings show clipping too
# Drivers divide by the positive rail, so the negative one lies beyond 1: at -128/127 for 8 bits.
# Values beyond this are not fractions of full scale at all, but a converter's own counts.
_FARTHEST_RAIL = 1.01
_FEWEST_CLIPPED = 2  # one value at full scale may be a peak that just fitted

_FEWEST_PILED = 8  # noise ties this often at its two extremes about once in a million windows
# Under a rail, the top sixteenth of the range holds fewer values than the rail itself, once 0.3 %
# of Gaussian values are clipped. Under the crest of a sine wave it holds at least as many.
_UNDER_RAIL, _PILE_RATIO = 15 / 16, 1.25
_FEWEST_STEPS = 64  # up to the rail; with fewer, rounding alone piles values up
_LEAST_PILED_SHARE = 0.001  # under this, the ties may be the one peak of a looped recording
_SIGN_BIT = 1 << 31


def count_clipped(values: NDArray[np.float32]) -> int:
    """Return how many of the ``(n,)`` values sit at full scale, if more than one does.

    Unclipped floats may come near full scale too, but never twice to the same value.
    """
    high, highs, low, lows = _extremes(values.view(np.int32))
    if high > _FARTHEST_RAIL or -low > _FARTHEST_RAIL:
        return 0
    highs, lows = highs if high >= RAIL else 0, lows if -low >= RAIL else 0
    return highs + lows if max(highs, lows) >= _FEWEST_CLIPPED or (high == -low and highs) else 0


def count_piled(values: NDArray[np.float32], stride: int) -> int:
    """Return how many values are piled up at the highest and the lowest, if those are rails.

    Values that lie `stride` apart belong to one converter.
    """
    high, highs, low, lows = _extremes(values.view(np.int32))
    fewest = max(_FEWEST_PILED, _LEAST_PILED_SHARE * len(values))
    if highs + lows < fewest or not high - low < math.inf:
        return 0
    changes = np.abs(values[stride:] - values[:-stride])
    step = float(np.where(changes > 0, changes, math.inf).min(initial=math.inf))
    piled = 0
    for rail, at in ((high, highs), (low, lows)):
        if min(abs(rail), (high - low) / 2) >= _FEWEST_STEPS * step:
            under = np.count_nonzero(values / rail > _UNDER_RAIL) - at
            piled += at if at > _PILE_RATIO * under else 0
    return piled if piled >= fewest else 0


@brief_kernel
def _extremes(bits: NDArray[np.int32]) -> tuple[float, int, float, int]:
    """Return the highest of these floats and zero, and how many have it; then so for the lowest.

    A float's bits order it as they would an integer, and integer maxima vectorise.
    """
    top, bottom = np.int32(0), np.uint32(_SIGN_BIT)
    for k in range(len(bits)):
        top, bottom = max(top, bits[k]), max(bottom, np.uint32(bits[k]))
    highs = lows = np.int32(0)
    for k in range(len(bits)):
        highs = np.int32(highs + np.int32(bits[k] == top))
        lows = np.int32(lows + np.int32(np.uint32(bits[k]) == bottom))
    high, low = np.int32(top).view(np.float32), np.uint32(bottom).view(np.float32)
    return float(high), int(highs), float(low), int(lows)
