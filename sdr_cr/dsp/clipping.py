"""Finding values that a converter has clipped."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sdr_cr.jit import kernel

RAIL = 127 / 128  # the highest 8-bit value, so that converted recordings show clipping too


@kernel
def count_clipped(values: NDArray[Any], offset: float, scale: float) -> int:
    """Return how many values sit at full scale, if more than one does.

    Unclipped floats may come near full scale too, but never twice to the same value.
    """
    centre, near, over = np.float32(offset), np.float32(RAIL / scale), np.float32(1 / scale)
    close = beyond = np.int32(0)
    for k in range(len(values)):
        size = abs(np.float32(values[k]) - centre)
        close += np.int32(size >= near)
        beyond += np.int32(size > over)
    if close < 2 or beyond:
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
    return highs + lows if max(highs, lows) > 1 or (high == -low and highs > 0) else 0
