"""Judging short tiles of a frame: is the primary on, under the secondary's own signal?

Whitened, the secondary lies along one direction u. What lies across u is noise, the secondary's
small leak, and the primary. Along u, only a rise over the secondary's own level can be told.
"""

import math

import numpy as np
from numpy.typing import NDArray

from sdr_cr.arrays import Complex, Real
from sdr_cr.jit import kernel

# A span's state. `ON` is enough to be charged for, and only `SURE` earns credit.
UNSEEN, OFF, ON, SURE = -1, 0, 1, 2
States = NDArray[np.int8]

# The entries of `limits`. Energies are per sample, in units of one antenna's noise.
ACROSS, ACROSS_MARGIN, ALONG, ALONG_MARGIN, DOUBT = range(5)

_FEWEST_SAMPLES = 8  # a shorter tile, at the end of a section, says nothing of its own
_DROPOUT = 0.01  # of the noise: a tile this quiet holds no live samples
# The direction follows a quiet tile in which the secondary is at least twice the noise. It settles
# in a few tiles, far faster than a channel moves, while the level may rise only slowly.
_FOLLOWED_ENERGY, _DIRECTION_GAIN, _LEVEL_GAIN = 3.0, 1 / 4, 1 / 32


@kernel
def judge_tiles(
    sums: Complex,
    tile_samples: int,
    samples: int,
    white: Complex,
    precision: Complex,
    direction: Complex,
    limits: Real,
    before: int,
    states: States,
) -> int:
    """Write each tile's state, and return how many are not `OFF`.

    `sums` ``(T, M, M)`` are of `samples` samples in all. `white` ``(K, M)`` whitens the K watched
    antennas, and `precision` is ``white^H white``. `direction` ``(K,)`` is u, or zeros while the
    secondary is silent. A tile is on if its energy across u exceeds ``ACROSS (1 + ACROSS_MARGIN)``,
    or likewise along u, and sure if it does so by `DOUBT` more. Quiet tiles move `direction` and
    ``limits[ALONG]`` to follow the channel. `before` is the state of the span before the first.
    """
    watched, size = white.shape
    steering, response = np.empty(size, np.complex128), np.empty(size, np.complex128)
    count = 0
    for t in range(len(sums)):
        n = min(tile_samples, samples - t * tile_samples)
        total = along = 0.0
        for i in range(size):
            steering[i] = 0
            for k in range(watched):
                steering[i] += white[k, i].conjugate() * direction[k]
        for i in range(size):
            response[i] = 0
            for j in range(size):
                response[i] += sums[t, i, j] * steering[j]
                total += (precision[j, i] * sums[t, i, j]).real / n
            along += (steering[i].conjugate() * response[i]).real / n
        wider = tile_samples / n  # a short tile scatters more
        excess = -math.inf
        if limits[ACROSS] > 0:
            excess = total - along - limits[ACROSS] * (1 + wider * limits[ACROSS_MARGIN])
        if limits[ALONG] > 0:
            excess = max(excess, along - limits[ALONG] * (1 + wider * limits[ALONG_MARGIN]))
        if n < _FEWEST_SAMPLES:
            state = before
        elif not _DROPOUT < total < math.inf:
            state = UNSEEN
        elif excess > 0:
            state = SURE if excess > limits[DOUBT] else ON
        else:
            state = OFF
            if along > _FOLLOWED_ENERGY and n == tile_samples:
                limits[ALONG] += _LEVEL_GAIN * max(along - limits[ALONG], 0.0)
                norm = 0.0
                for k in range(watched):
                    direction[k] *= 1 - _DIRECTION_GAIN
                    for i in range(size):
                        direction[k] += white[k, i] * response[i] * (_DIRECTION_GAIN / (n * along))
                    norm += direction[k].real ** 2 + direction[k].imag ** 2
                for k in range(watched):
                    direction[k] *= 1 / math.sqrt(norm)
        states[t] = before = state
        if state != OFF:
            count += 1
    return count


@kernel
def tally_tiles(
    states: States, ends: NDArray[np.int64], edges: NDArray[np.int64], out: Real
) -> None:
    """Add up the samples between each two `edges` that were on, surely on, and unseen.

    ``states[0]`` is the last span of the frame before, and span i ends at ``ends[i]``. The rows of
    `out` ``(len(edges) - 1, 3)`` gain the three counts. A span counts as surely on only between two
    that are on, since the primary may have filled just a part of the first and the last.
    """
    for i in range(1, len(states)):
        after = states[min(i + 1, len(states) - 1)]
        for part in range(len(out)):
            count = max(min(ends[i], edges[part + 1]) - max(ends[i - 1], edges[part]), 0)
            if states[i] >= ON:
                out[part, 0] += count
            if states[i] == SURE and states[i - 1] >= ON and after >= ON:
                out[part, 1] += count
            if states[i] == UNSEEN:
                out[part, 2] += count
