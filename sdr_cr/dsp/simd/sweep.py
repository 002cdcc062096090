"""The per-sample kernel: covariance sums, mean and beamformer in one pass over memory.

Samples are read in their stored type. Sums run in float32 for one tile, spread over a vector's
lanes, and are then added in float64, so their error does not grow with the window.
"""

import math
from typing import Any

from numpy.typing import NDArray

from sdr_cr.arrays import Complex
from sdr_cr.dsp.simd.channels import INTEGER_SCALE
from sdr_cr.dsp.simd.folds import take_energy, take_peak, take_product, take_sum
from sdr_cr.dsp.simd.lanes import GROUP, VECTOR_SAMPLES, WIDTH
from sdr_cr.dsp.simd.plain import Floats, aligned_floats
from sdr_cr.dsp.simd.vector_loops import STRIP_SAMPLES, sweep_strip
from sdr_cr.jit import pass_kernel

_MOST_TURNS = 512  # additions in a row to one float32 sum, whatever the vectors' width


def workspace(channels: int) -> Floats:
    """Return the `work` array for `sweep`. Its rows are described at `sweep_strip`."""
    rows = channels * (channels + 4 + STRIP_SAMPLES // VECTOR_SAMPLES) + 1
    return aligned_floats(WIDTH * rows).reshape(rows, WIDTH)


@pass_kernel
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
    work: Floats,
) -> float:
    """Do what `plain_sweep` does, with vectors. `work` comes from `workspace`.

    `output` must have room for a whole number of vectors. The loops that beamform have no time to
    look for the largest value, so infinity is returned for them.
    """
    size = len(channels)
    count = len(values) // (2 * size)
    strip = STRIP_SAMPLES if size > GROUP else _MOST_TURNS * VECTOR_SAMPLES
    unit = INTEGER_SCALE if scale < 1 else 1.0  # what a 1 in a lane stands for
    _spread_terms(terms, unit, VECTOR_SAMPLES, work)
    at = tile = 0
    while at < count:
        stop = min(at + tile_samples, count)
        while at < stop:
            taken = min(strip, stop - at)
            if taken < VECTOR_SAMPLES:  # the very last samples, which are padded with zeros
                _spread_terms(terms, unit, taken, work)
            else:
                taken -= taken % VECTOR_SAMPLES
            sweep_strip(values, at, taken, channels, work, output)
            at += taken
        _fold_tile(channels, work, unit, not len(output), sums, tiles[tile])
        tile = tile + 1 if tile + 1 < len(tiles) else 0
    return math.inf if len(output) else float(take_peak(work, len(work) - 1, unit))


@pass_kernel
def _spread_terms(terms: Floats, unit: float, samples: int, work: Floats) -> None:
    """Write the DC and the weights to `work`, for lanes in which a 1 stands for `unit`.

    The lanes past the first `samples` get no DC, so that zeros in them add nothing to any sum.
    """
    size = len(terms) // 4
    first = size * (size + 1)
    for k in range(2 * size):
        dc, real = terms[k] / unit, terms[2 * size + k - k % 2] * unit
        imaginary = terms[2 * size + (k | 1)] * (unit if k % 2 else -unit)
        for sample in range(VECTOR_SAMPLES):
            row, lane = first + k // 2, 2 * sample + k % 2
            work[row, lane] = dc if sample < samples else 0.0
            work[row + size, lane] = real
            work[row + 2 * size, lane] = imaginary


@pass_kernel
def _fold_tile(
    channels: tuple[int, ...], work: Floats, unit: float, summed: bool, sums: Complex, tile: Complex
) -> None:
    """Move the lanes' totals to `tile`, and add them to `sums`."""
    size = len(channels)
    for i in range(size):
        if summed:
            sums[size, i] += take_sum(work, size * size + i, unit)
        tile[i, i] = take_energy(work, i * size + i, unit * unit)
        for j in range(i):
            product = take_product(work, i * size + j, j * size + i, unit * unit)
            tile[i, j], tile[j, i] = product, complex(product.real, -product.imag)
    for i in range(size):
        for j in range(size):
            sums[i, j] += tile[i, j]
