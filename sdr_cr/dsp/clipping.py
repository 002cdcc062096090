"""Finding values that a converter has clipped: at full scale, or at a rail that nobody stated."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sdr_cr.jit import kernel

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


@kernel
def count_clipped(values: NDArray[Any], offset: float, scale: float) -> int:
    """Return how many values sit at full scale, if more than one does.

    Unclipped floats may come near full scale too, but never twice to the same value.
    """
    centre, near = np.float32(offset), np.float32(RAIL / scale)
    over = np.float32(_FARTHEST_RAIL / scale)
    close = beyond = np.int32(0)
    for k in range(len(values)):
        size = abs(np.float32(values[k]) - centre)
        close += np.int32(size >= near)
        beyond += np.int32(size > over)
    if close < _FEWEST_CLIPPED or beyond:
        return 0
    high = low = np.float32(0)
    for k in range(len(values)):
        high, low = (
            max(high, np.float32(values[k]) - centre),
            min(low, np.float32(values[k]) - centre),
        )
    highs = lows = 0
    for k in range(len(values)):
        highs += int(np.float32(values[k]) - centre == high and high >= near)
        lows += int(np.float32(values[k]) - centre == low and -low >= near)
    return highs + lows if max(highs, lows) >= _FEWEST_CLIPPED or (high == -low and highs) else 0


@kernel
def count_piled(values: NDArray[np.float32], stride: int) -> int:
    """Return how many values are piled up at the highest and the lowest, if those are rails.

    Values that lie `stride` apart belong to one converter.
    """
    # A float's bits order it as they would an integer, and integer maxima vectorise.
    signed, unsigned = values.view(np.int32), values.view(np.uint32)
    top, bottom = np.int32(0), np.uint32(_SIGN_BIT)
    for k in range(len(values)):
        top, bottom = max(top, signed[k]), max(bottom, unsigned[k])
    ties = np.int32(0)
    for k in range(len(values)):
        ties = np.int32(ties + np.int32((signed[k] == top) | (unsigned[k] == bottom)))
    fewest = max(_FEWEST_PILED, _LEAST_PILED_SHARE * len(values))
    if ties < fewest:
        return 0
    high = low = np.float32(0)
    step = np.inf
    for k in range(len(values)):
        high, low = max(high, values[k]), min(low, values[k])
        if k >= stride and values[k] != values[k - stride]:
            step = min(step, abs(values[k] - values[k - stride]))
    piled = 0
    for rail in (high, low):
        at = under = 0
        for k in range(len(values)):
            at += int(values[k] == rail)
            under += int(_UNDER_RAIL < values[k] / rail < 1)
        if at > _PILE_RATIO * under and min(abs(rail), (high - low) / 2) >= _FEWEST_STEPS * step:
            piled += at
    return piled if piled >= fewest else 0
