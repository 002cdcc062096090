"""The per-sample kernel: covariance sums, mean and beamformer in one pass over memory.

Samples are read in their stored type. Sums run in float32 for one tile, spread over a vector's
lanes, and are then added in float64, so their error does not grow with the window.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sdr_cr.arrays import Complex
from sdr_cr.dsp.clipping import RAIL
from sdr_cr.dsp.clipping import count_clipped as count_clipped
from sdr_cr.dsp.simd.lanes import WIDTH
from sdr_cr.dsp.simd.plain import Floats, aligned_floats
from sdr_cr.dsp.simd.vector_loops import AT_ONCE, STRIP_VECTORS, sweep_strip
from sdr_cr.jit import kernel

_VECTOR_SAMPLES = WIDTH // 2
_MOST_TURNS = 512  # additions in a row to one float32 sum, whatever the vectors' width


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
    tile_samples: int,
    sums: Complex,
    tiles: Complex,
    output: Floats,
    watch_rails: bool,
    work: Floats,
) -> int:
    """Do what `plain_sweep` does, with vectors. `work` comes from `workspace`."""
    size = len(channels)
    count = len(values) // (2 * size)
    strip = (_MOST_TURNS if size <= AT_ONCE else STRIP_VECTORS // size) * _VECTOR_SAMPLES
    unscaled, row = work[-3 * size :], np.empty(size, np.complex128)
    safe_power = RAIL
    for k in range(2 * size):
        dc, real = terms[k] / scale, terms[2 * size + k - k % 2] * scale
        imaginary = terms[2 * size + (k | 1)] * (scale if k % 2 else -scale)
        for lane in range(k % 2, WIDTH, 2):
            unscaled[k // 2, lane] = dc
            unscaled[size + k // 2, lane] = real
            unscaled[2 * size + k // 2, lane] = imaginary
        safe_power = min(safe_power, 0.99 * max(RAIL - abs(terms[k]), 0.0) ** 2)
    clipped, spare = 0, np.empty((size, size), np.complex128)
    for start in range(0, count, tile_samples):
        stop = min(start + tile_samples, count)
        whole = stop - (stop - start) % _VECTOR_SAMPLES
        for at in range(start, whole, strip):
            source, turns = values[2 * size * at :], min(strip, whole - at) // _VECTOR_SAMPLES
            if len(output):
                sweep_strip(source, turns, channels, unscaled, work, output[2 * at :])
            else:
                sweep_strip(source, turns, channels, unscaled, work, None)
        tile = tiles[start // tile_samples] if len(tiles) else spare
        loudest_lane = _fold_lanes(work, scale, sums, tile)
        for t in range(whole, stop):
            for i in range(size):
                k = 2 * (size * t + i)
                row[i] = complex((values[k] - offset) * scale, (values[k + 1] - offset) * scale)
            _add_sample(row, terms, sums, tile, output[2 * t :])
        # A lane whose whole energy is under full scale cannot hold a clipped value.
        if watch_rails and (loudest_lane >= safe_power or whole < stop):
            clipped += count_clipped(values[2 * size * start : 2 * size * stop], offset, scale)
    return clipped


@kernel
def _fold_lanes(work: Floats, scale: float, sums: Complex, tile: Complex) -> float:
    """Move the lanes' totals to `sums` and `tile`, and return the highest energy in any lane."""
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
            tile[i, j] = complex(real * square, imaginary * square)
            tile[j, i] = tile[i, j].conjugate()
            sums[i, j] += tile[i, j]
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
def _add_sample(row: Complex, terms: Floats, sums: Complex, tile: Complex, output: Floats) -> None:
    size, beam = len(row), 0j
    for i in range(size):
        beam += complex(terms[2 * (size + i)], -terms[2 * (size + i) + 1]) * row[i]
        row[i] -= complex(terms[2 * i], terms[2 * i + 1])
        if not len(output):
            sums[size, i] += row[i]
    for i in range(size):
        for j in range(size):
            sums[i, j] += row[i] * row[j].conjugate()
            tile[i, j] += row[i] * row[j].conjugate()
    if len(output):
        output[0], output[1] = beam.real, beam.imag
