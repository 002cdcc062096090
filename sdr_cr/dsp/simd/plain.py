"""The per-sample kernel in plain loops and float64.

It defines what the vector loops in `sweep` must compute, and it runs where they do not compile.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sdr_cr.arrays import Complex
from sdr_cr.jit import kernel

Floats = NDArray[np.float32]


def aligned_floats(count: int) -> Floats:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    spare = np.zeros(count + 16, np.float32)
    return spare[-spare.ctypes.data % 64 // 4 :][:count]


@kernel
def plain_sweep(
    values: NDArray[Any],
    channels: tuple[int, ...],
    offset: float,
    scale: float,
    terms: Floats,
    tile_samples: int,
    sums: Complex,
    tiles: Complex,
    output: Floats,
) -> float:
    """Add samples to `sums`, and return a size that no I or Q among them exceeds.

    `values` are the I and Q of n samples x, flat, and each stands for ``(value - offset) * scale``.
    Only the length of `channels` counts: it makes M a constant of the compiled code. `terms` are
    the I and Q of the DC offset d, then of the weights w.

    The first M rows of `sums` ``(M + 1, M)`` gain ``sum (x - d)(x - d)^H``, one tile of
    `tile_samples` at a time. The own sum of tile k is left in ``tiles[k % T]``, of ``(T, M, M)``.
    `output` ``(2 n,)`` gets ``w^H x``. If it is empty, row M of `sums` gains ``sum (x - d)``.
    """
    size = len(channels)
    count = len(values) // (2 * size)
    centred, peak = np.empty(size, np.complex128), 0.0
    for start in range(0, count, tile_samples):
        tile = tiles[start // tile_samples % len(tiles)]
        tile[:] = 0
        for t in range(start, min(start + tile_samples, count)):
            beam = 0j
            for i in range(size):
                k = 2 * (size * t + i)
                x = complex((values[k] - offset) * scale, (values[k + 1] - offset) * scale)
                peak = max(peak, abs(x.real), abs(x.imag))
                beam += complex(terms[2 * (size + i)], -terms[2 * (size + i) + 1]) * x
                centred[i] = x - complex(terms[2 * i], terms[2 * i + 1])
            for i in range(size):
                for j in range(i + 1):
                    tile[i, j] += centred[i] * centred[j].conjugate()
            if len(output):
                output[2 * t], output[2 * t + 1] = beam.real, beam.imag
            else:
                for i in range(size):
                    sums[size, i] += centred[i]
        for i in range(size):
            for j in range(size):
                if j > i:
                    tile[i, j] = tile[j, i].conjugate()
                sums[i, j] += tile[i, j]
    return peak
