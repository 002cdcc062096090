"""Judging short tiles of a frame: is the primary on, under the secondary's own signal?

Whitened, the secondary lies along one direction u. What lies across u is noise, the secondary's
small leak, and the primary. Along u, only a rise over the secondary's own level can be told.

No tile is ever whitened. With W the whitener, the *precision* is ``P = W^H W`` and the *steering*
is ``s = W^H u``. A covariance C then has the energy ``trace(P C)``, of which ``s^H C s`` is
along u.
"""

import math

import numpy as np
from numpy.typing import NDArray

from sdr_cr.arrays import Complex
from sdr_cr.dsp.scalars import scaled
from sdr_cr.dsp.weights import mean_power, multiply, overlap
from sdr_cr.jit import brief_kernel
from sdr_cr.jit.stack import on_stack

# A span's state. `ON` is enough to be charged for, and only `SURE` earns credit.
UNSEEN, OFF, ON, SURE = -1, 0, 1, 2
States = NDArray[np.int8]

_FEWEST_SAMPLES = 8  # a shorter tile, at the end of a section, says nothing of its own
_DROPOUT = 0.01  # of the noise: a tile this quiet holds no live samples
# The direction follows a quiet tile in which the secondary is at least twice the noise. It settles
# in a few tiles, far faster than a channel moves, while the level may rise only slowly.
_FOLLOWED_ENERGY, _DIRECTION_GAIN, _LEVEL_GAIN = 3.0, 1 / 4, 1 / 32


@brief_kernel
def aim(channel: Complex, precision: Complex, steering: Complex) -> float:
    """Write the steering towards an ``(M,)`` `channel`, and return that one's whitened energy."""
    multiply(precision, channel, steering)
    energy = overlap(channel, steering).real
    for i in range(len(steering)):
        steering[i] = scaled(steering[i], 1 / math.sqrt(energy)) if energy > 0 else 0j
    return energy


@brief_kernel
def along_and_across(
    covariance: Complex, precision: Complex, steering: Complex
) -> tuple[float, float]:
    """Return the whitened energy of an ``(M, M)`` `covariance` along u, and across it."""
    response = on_stack(len(steering), np.complex128)
    multiply(covariance, steering, response)
    along = overlap(steering, response).real
    return along, len(steering) * mean_power(precision, covariance) - along


@brief_kernel
def judge_tiles(
    sums: Complex,
    tile_samples: int,
    samples: int,
    precision: Complex,
    steering: Complex,
    across_level: float,
    across_margin: float,
    along_level: float,
    along_margin: float,
    doubt: float,
    first: int,
    states: States,
    ends: NDArray[np.int64],
) -> tuple[int, float]:
    """Write each tile's state and end, as the spans from `first` on.

    `sums` ``(T, M, M)`` are of `samples` samples in all. `steering` is zeros while the secondary is
    silent. Energies are per sample, in units of one antenna's noise. A tile is on if its energy
    across u exceeds ``across_level (1 + across_margin)``, or likewise along u, and sure if it does
    so by `doubt` more. A level of 0 is not tested. Quiet tiles move `steering` and `along_level` to
    follow the channel. Return how many tiles are not `OFF`, and the new `along_level`.
    """
    size, count = len(steering), 0
    response, pull = on_stack(size, np.complex128), on_stack(size, np.complex128)
    for t in range(len(sums)):
        n, at = min(tile_samples, samples - t * tile_samples), first + t
        multiply(sums[t], steering, response)
        energy = overlap(steering, response).real
        along, total = energy / n, size * mean_power(precision, sums[t]) / n
        wider = tile_samples / n  # a short tile scatters more
        excess = -math.inf
        if across_level > 0:
            excess = total - along - across_level * (1 + wider * across_margin)
        if along_level > 0:
            excess = max(excess, along - along_level * (1 + wider * along_margin))
        if n < _FEWEST_SAMPLES:
            states[at] = states[at - 1]
        elif not _DROPOUT < total < math.inf:
            states[at] = UNSEEN
        elif excess > 0:
            states[at] = SURE if excess > doubt else ON
        else:
            states[at] = OFF
            if along > _FOLLOWED_ENERGY and n == tile_samples:
                along_level += _LEVEL_GAIN * max(along - along_level, 0.0)
                _follow(steering, precision, response, energy, pull)
        ends[at] = ends[at - 1] + n
        count += int(states[at] != OFF)
    return count, along_level


@brief_kernel
def _follow(
    steering: Complex, precision: Complex, response: Complex, energy: float, pull: Complex
) -> None:
    """Take a step of the power method: u becomes ``(1 - g) u + g W C s / (s^H C s)``, normalised.

    `response` is ``C s``, and `energy` is ``s^H C s``.
    """
    multiply(precision, response, pull)
    kept, gain = 1 - _DIRECTION_GAIN, _DIRECTION_GAIN / energy
    norm = math.sqrt(1 - _DIRECTION_GAIN**2 + gain * gain * overlap(response, pull).real)
    for i in range(len(steering)):
        steering[i] = scaled(scaled(steering[i], kept) + scaled(pull[i], gain), 1 / norm)


@brief_kernel
def tally_spans(
    states: States, ends: NDArray[np.int64], count: int, start: int, stop: int
) -> tuple[int, int, int]:
    """Return how many samples from `start` to `stop` were on, surely on, and unseen.

    There are `count` spans. The first is the last of the frame before, and span i ends at
    ``ends[i]``. A span counts as surely on only between two that are on, since the primary may have
    filled just a part of the first and the last.
    """
    on = surely_on = unseen = 0
    for i in range(1, count):
        if ends[i - 1] >= stop:
            break
        samples = max(min(ends[i], stop) - max(ends[i - 1], start), 0)
        if states[i] >= ON:
            on += samples
        if states[i] == SURE and states[i - 1] >= ON and states[min(i + 1, count - 1)] >= ON:
            surely_on += samples
        if states[i] == UNSEEN:
            unseen += samples
    return on, surely_on, unseen
