"""Judging short tiles of a frame: is the primary on, under the secondary's own signal?

Whitened, the secondary lies along one direction u. What lies across u is noise, the secondary's
small leak, and the primary. Along u, only a rise over the secondary's own level can be told.

No tile is ever whitened. With W the whitener, the *precision* is ``P = W^H W`` and the *steering*
is ``s = W^H u``. A covariance C then has the energy ``trace(P C)``, of which ``s^H C s`` is
along u.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sdr_cr.arrays import Complex
from sdr_cr.dsp.scalars import scaled
from sdr_cr.dsp.weights import mean_power, multiply, overlap
from sdr_cr.jit import brief_kernel
from sdr_cr.jit.stack import on_stack

# A span's state. `ON` is enough to be charged for, and only `SURE` earns credit.
UNSEEN, OFF, ON, SURE = -1, 0, 1, 2
# A span is a tile, or a stretch with no tiles, that ends at a stream index.
SPAN = np.dtype((np.record, [("end", "i8"), ("state", "i8"), ("along", "f8"), ("across", "f8")]))
# The loudest tile so far: its excess as a multiple of the limit, and the excess along and across u.
PEAK = np.dtype((np.record, [("over", "f8"), ("along", "f8"), ("across", "f8")]))
Spans = NDArray[Any]
Peaks = NDArray[Any]

_FEWEST_SAMPLES = 8  # a shorter tile, at the end of a section, says nothing of its own
_DROPOUT = 0.01  # of the noise: a tile this quiet holds no live samples
# The direction and the level follow a quiet tile in which the secondary is at least twice the
# noise. They settle in a few tiles, which is far faster than a channel moves and slower than an
# onset.
_FOLLOWED_ENERGY, _GAIN = 3.0, 1 / 4
_HYSTERESIS = 0.6  # of the margins, after a tile that was on: a faint signal must not flicker
# Log-likelihood ratios: one that settles where a cut was, and the most that one tile may count for.
_CLEARLY, _MOST_VOTE = 4.0, 6.0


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
    limits: tuple[float, float, float, float, float, float, float],
    first: int,
    spans: Spans,
    peak: Peaks,
    loudest: Complex,
) -> tuple[int, float]:
    """Write each tile as a span, from `first` on, and keep the `loudest` with its ``(1,)`` `peak`.

    `sums` ``(T, M, M)`` are of `samples` samples in all. `steering` is zeros while the secondary is
    silent. Energies are per sample, in units of one antenna's noise. A tile is on if its energy
    across u exceeds ``across_level (1 + across_margin)``, or likewise along u, and sure if it does
    so by `doubt` more. A level of 0 is not tested. Energy across u that is coherent with that along
    it is the secondary having moved, and up to `motion` of it is passed over. Quiet tiles move
    `steering` and `along_level` to follow the channel, the latter down to `least_level`. Return how
    many tiles are not `OFF`, and the new `along_level`.
    """
    across_level, across_margin, along_level, along_margin, least_level, doubt, motion = limits
    size, count = len(steering), 0
    response, pull = on_stack(size, np.complex128), on_stack(size, np.complex128)
    for t in range(len(sums)):
        n, span = min(tile_samples, samples - t * tile_samples), spans[first + t]
        before = spans[first + t - 1]
        multiply(sums[t], steering, response)
        energy = overlap(steering, response).real
        along, total = energy / n, size * mean_power(precision, sums[t]) / n
        across, follows = total - along, along > _FOLLOWED_ENERGY
        if follows:
            multiply(precision, response, pull)
            across -= min(overlap(response, pull).real / (energy * n) - along, motion)
        wider = tile_samples / n  # a short tile scatters more
        margins = wider * (_HYSTERESIS if before.state >= ON else 1)
        excess, over = -math.inf, 0.0
        if across_level > 0:
            excess = across - across_level * (1 + margins * across_margin)
            over = (across / across_level - 1) / across_margin
        if along_level > 0:
            excess = max(excess, along - along_level * (1 + margins * along_margin))
            over = max(over, (along / along_level - 1) / along_margin)
        span.end, span.along, span.across = before.end + n, along, total - along
        if n < _FEWEST_SAMPLES:
            span.state = before.state
        elif not _DROPOUT < total < math.inf:
            span.state = UNSEEN
        elif excess > 0:
            span.state = SURE if excess > doubt else ON
            if over / wider > peak[0].over:
                peak[0].over = over / wider
                peak[0].along, peak[0].across = along - along_level, total - along - across_level
                for i in range(size):
                    for j in range(size):
                        loudest[i, j] = sums[t, i, j]
        else:
            span.state = OFF
            if follows and n == tile_samples:
                # The level is a tile behind, so that it does not take in the start of an onset.
                rise = (before.along if before.state == OFF else along) - along_level
                along_level = max(along_level + _GAIN * rise, least_level)
                _follow(steering, response, energy, pull)
        count += int(span.state != OFF)
    return count, along_level


@brief_kernel
def _follow(steering: Complex, response: Complex, energy: float, pull: Complex) -> None:
    """Take a step of the power method: u becomes ``(1 - g) u + g W C s / (s^H C s)``, normalised.

    `response` is ``C s``, `energy` is ``s^H C s``, and `pull` is ``P C s``.
    """
    kept, gain = 1 - _GAIN, _GAIN / energy
    norm = math.sqrt(1 - _GAIN**2 + gain * gain * overlap(response, pull).real)
    for i in range(len(steering)):
        steering[i] = scaled(scaled(steering[i], kept) + scaled(pull[i], gain), 1 / norm)


@brief_kernel
def tally_spans(spans: Spans, count: int, start: int, stop: int) -> tuple[int, int, int]:
    """Return how many samples from `start` to `stop` were on, surely on, and unseen.

    There are `count` spans, of which the first is the last of the frame before. A span counts as
    surely on only between two that are on, since the primary may have filled just a part of the
    first and the last.
    """
    on = surely_on = unseen = 0
    for i in range(1, count):
        before, state = spans[i - 1], spans[i].state
        if before.end >= stop:
            break
        if state != OFF:
            samples = max(min(spans[i].end, stop) - max(before.end, start), 0)
            between = before.state >= ON and spans[min(i + 1, count - 1)].state >= ON
            on += samples * (state >= ON)
            surely_on += samples * (state == SURE and between)
            unseen += samples * (state == UNSEEN)
    return on, surely_on, unseen


@brief_kernel
def find_cut(
    spans: Spans, count: int, onset: int, expected: int, quiet: float, fall: float, scatter: float
) -> tuple[int, bool]:
    """Return where the secondary's level fell after an `onset`, and whether the tiles show that.

    Along u a tile has the energy `quiet`, or that of the loudest tile up to the onset if the
    primary is on. After the cut both are lower by `fall`. Each tile has a likelihood ratio for
    that, with the relative deviation `scatter`. The cut is where their sum to the frame's end is
    highest. It is at the `expected` index unless they are clearly against that, and at the end if
    it never came. Tiles after it that hold the primary along u, which the old level hid, are turned
    on.
    """
    loud, first = quiet, 1
    while first < count and spans[first].end <= onset:
        if spans[first].state >= ON:
            loud = max(loud, spans[first].along)
        first += 1
    total = best = at_expected = 0.0
    cut = spans[count - 1].end
    for i in range(count - 1, first - 1, -1):
        along, start = spans[i].along, spans[i - 1].end
        if along > 0 and spans[i].state != UNSEEN:
            # `loud` is from one tile, and its error would be the same in every vote.
            uncut = min(abs(along - quiet), max(abs(along - loud) - scatter * loud, 0.0))
            lowered = max(min(along + fall - quiet, abs(along + fall - loud) - scatter * loud), 0.0)
            vote = (uncut * uncut - lowered * lowered) / (2 * (scatter * along) ** 2)
            total += min(max(vote, -_MOST_VOTE), _MOST_VOTE)
        if total > best:
            best, cut = total, start
        if start >= expected:
            at_expected = total
    shown = max(best, -at_expected) > _CLEARLY
    if best < at_expected + _CLEARLY:
        cut = min(expected, spans[count - 1].end)
    if loud - quiet > _CLEARLY * scatter * quiet:
        for i in range(first, count):
            held = spans[i].along > (quiet + loud) / 2 - fall
            if spans[i - 1].end >= cut and spans[i].state == OFF and held:
                spans[i].state = SURE
    return cut, shown
