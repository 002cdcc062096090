"""The per-sample kernel: covariance sums, mean and beamformer in one pass over memory.

Samples are read in their stored type. Sums run in float32 for one tile, spread over a vector's
lanes, and are then added in float64, so their error does not grow with the window.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sdr_cr.arrays import Complex
from sdr_cr.dsp.simd.lanes import WIDTH
from sdr_cr.dsp.simd.vector_loops import AT_ONCE, STRIP_VECTORS, sweep_strip
from sdr_cr.jit import kernel

TILE_SAMPLES = 4096
_VECTOR_SAMPLES = WIDTH // 2
_MOST_TURNS = 512  # additions in a row to one float32 sum, whatever the vectors' width
_RAIL = 127 / 128  # the highest 8-bit value, so that converted recordings show clipping too

Floats = NDArray[np.float32]


def aligned_floats(count: int) -> Floats:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    spare = np.zeros(count + 16, np.float32)
    return spare[-spare.ctypes.data % 64 // 4 :][:count]


def workspace(channels: int) -> Floats:
    """Return the `work` array for `sweep`: the `work` of `sweep_strip`, and then its `terms`."""
    rows = channels * (channels + 1) + STRIP_VECTORS + 3 * channels
    return aligned_floats(WIDTH * rows).reshape(rows, WIDTH)


@kernel
def sweep(
    values: NDArray[Any],
    channels: tuple[int, ...],
    offset: float,
    scale: float,
    terms: Floats,
    work: Floats,
    sums: Complex,
    output: Floats,
    watch_rails: bool,
) -> int:
    """Add samples to `sums`. If `watch_rails`, return how many of their values are clipped.

    `values` are the n samples' I and Q, flat. Only the length of `channels` counts: it makes M a
    constant of the compiled code. `terms` are the I and Q of the DC offset d, then of the
    weights w. The first M rows of `sums` ``(M + 1, M)`` gain ``sum (x - d)(x - d)^H``. Then
    `output` ``(2 n,)`` gets ``w^H x`` or, if it is empty, the last row gains ``sum (x - d)``.
    """
    size = len(channels)
    count = len(values) // (2 * size)
    strip = (_MOST_TURNS if size <= AT_ONCE else STRIP_VECTORS // size) * _VECTOR_SAMPLES
    unscaled, row = work[-3 * size :], np.empty(size, np.complex128)
    safe_power = _RAIL
    for k in range(2 * size):
        dc, real = terms[k] / scale, terms[2 * size + k - k % 2] * scale
        imaginary = terms[2 * size + (k | 1)] * (scale if k % 2 else -scale)
        for lane in range(k % 2, WIDTH, 2):
            unscaled[k // 2, lane] = dc
            unscaled[size + k // 2, lane] = real
            unscaled[2 * size + k // 2, lane] = imaginary
        safe_power = min(safe_power, 0.99 * max(_RAIL - abs(terms[k]), 0.0) ** 2)
    clipped = 0
    for start in range(0, count, TILE_SAMPLES):
        stop = min(start + TILE_SAMPLES, count)
        whole = stop - (stop - start) % _VECTOR_SAMPLES
        for at in range(start, whole, strip):
            source, turns = values[2 * size * at :], min(strip, whole - at) // _VECTOR_SAMPLES
            if len(output):
                sweep_strip(source, turns, channels, unscaled, work, output[2 * at :])
            else:
                sweep_strip(source, turns, channels, unscaled, work, None)
        loudest_lane = _fold_lanes(work, scale, sums)
        for t in range(whole, stop):
            for i in range(size):
                k = 2 * (size * t + i)
                row[i] = complex((values[k] - offset) * scale, (values[k + 1] - offset) * scale)
            _add_sample(row, terms, sums, output[2 * t :])
        # A lane whose whole energy is under full scale cannot hold a clipped value.
        if watch_rails and (loudest_lane >= safe_power or whole < stop):
            clipped += count_clipped(values[2 * size * start : 2 * size * stop], offset, scale)
    return clipped


@kernel
def count_clipped(values: NDArray[Any], offset: float, scale: float) -> int:
    """Return how many values sit at full scale, if more than one does.

    Unclipped floats may come near full scale too, but never twice to the same value.
    """
    centre, near, over = np.float32(offset), np.float32(_RAIL / scale), np.float32(1 / scale)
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


@kernel
def _fold_lanes(work: Floats, scale: float, sums: Complex) -> float:
    """Move the lanes' totals to `sums`, and return the highest energy in any one lane."""
    size, square, loudest = sums.shape[1], scale * scale, np.float32(0)
    for i in range(size):
        for lane in range(WIDTH):
            loudest = max(loudest, work[i * size + i, lane])
        first, second = _take_lanes(work, size * size + i)
        sums[size, i] += complex(first, second) * scale
        for j in range(i + 1):
            first, second = _take_lanes(work, i * size + j)
            real, imaginary = first + second, 0.0
            if j < i:
                first, second = _take_lanes(work, j * size + i)
                imaginary = second - first
            sums[i, j] += complex(real * square, imaginary * square)
            sums[j, i] = sums[i, j].conjugate()
    return float(loudest * square)


@kernel
def _take_lanes(work: Floats, row: int) -> tuple[float, float]:
    """Empty a row, and return the totals of its even and its odd lanes."""
    even = odd = 0.0
    for pair in range(WIDTH // 2):
        even += work[row, 2 * pair]
        odd += work[row, 2 * pair + 1]
    for lane in range(WIDTH):
        work[row, lane] = 0
    return even, odd


@kernel
def _add_sample(row: Complex, terms: Floats, sums: Complex, output: Floats) -> None:
    size, beam = len(row), 0j
    for i in range(size):
        beam += complex(terms[2 * (size + i)], -terms[2 * (size + i) + 1]) * row[i]
        row[i] -= complex(terms[2 * i], terms[2 * i + 1])
        if not len(output):
            sums[size, i] += row[i]
    for i in range(size):
        for j in range(size):
            sums[i, j] += row[i] * row[j].conjugate()
    if len(output):
        output[0], output[1] = beam.real, beam.imag
