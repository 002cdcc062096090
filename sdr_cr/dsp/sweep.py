"""The per-sample kernel: covariance sums, mean, clipping and beamformer in one pass.

Samples are read in their stored type. Sums run in float32 for one tile, spread over the vector's
lanes, and are then added in float64, so their error does not grow with the window.
"""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from sdr_cr.arrays import SAMPLE_SCALES, Complex
from sdr_cr.dsp.lanes import WIDTH, Lanes, Variable, prefetch
from sdr_cr.jit import kernel

TILE_SAMPLES = 2048
_RAIL = 127 / 128  # the highest 8-bit value, so that converted recordings show clipping too
_PREFETCH_BYTES = 2048

Floats = NDArray[np.float32]


@intrinsic  # type: ignore[untyped-decorator]
def _sweep_vectors(
    typing: Any, values: Any, turns: Any, channels: Any, terms: Any, lanes: Any, output: Any
) -> Any:
    """Emit the loop over ``turns * WIDTH`` samples, unrolled for this many channels.

    It fills the rows of `lanes`: M * M products (real parts on and under the diagonal, imaginary
    parts above it), 2 M sums, and the peak. `output` may be `None`.
    """
    size, stored = len(channels), np.dtype(values.dtype.name)
    offset, scale = SAMPLE_SCALES.get(stored, (0.0, 1.0))
    beamforms = output != types.none

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def at(argument: int, stride: int, index: Any) -> Any:
            array = context.make_array(signature.args[argument])
            start = array(context, builder, arguments[argument]).data
            index = cgutils.intp_t(index) if isinstance(index, int) else index
            return builder.gep(start, [builder.mul(index, cgutils.intp_t(stride))])

        constants = [Lanes.broadcast(builder, at(3, 1, k)) for k in range(4 * size)]
        origin, weights = constants[: 2 * size], constants[2 * size :]
        totals = [Variable(builder) for _ in range(size * size + 2 * size + 1)]
        with cgutils.for_range(builder, arguments[1]) as loop:
            source = at(0, 2 * size * WIDTH, loop.index)
            for line in range(0, 2 * size * WIDTH * stored.itemsize, 64):
                prefetch(builder, source, _PREFETCH_BYTES + line)
            row = Lanes.load(builder, source, 2 * size * WIDTH, signed=stored.kind != "u")
            parts = [
                (part - Lanes.repeat(builder, offset)) * Lanes.repeat(builder, scale)
                for part in row.deinterleave(2 * size)
            ]
            if beamforms:
                _emit_beam(builder, parts, weights).store(at(5, 2 * WIDTH, loop.index))
            _emit_sums(parts, origin, totals)
        for index, total in enumerate(totals):
            total.lanes.store(at(4, WIDTH, index))
        return context.get_dummy_value()

    return types.none(values, types.intp, channels, terms, lanes, output), emit


def _emit_beam(builder: Any, x: list[Lanes], w: list[Lanes]) -> Lanes:
    real = imaginary = Lanes.repeat(builder, 0.0)
    for k in range(0, len(x), 2):
        real = real + w[k] * x[k] + w[k + 1] * x[k + 1]
        imaginary = imaginary + w[k] * x[k + 1] - w[k + 1] * x[k]
    return real.interleave(imaginary)


def _emit_sums(parts: list[Lanes], origin: list[Lanes], totals: list[Variable]) -> None:
    size = len(parts) // 2
    peak = abs(parts[0])
    for part in parts[1:]:
        peak = peak.maximum(abs(part))
    totals[-1].lanes = peak.maximum(totals[-1].lanes)
    centred = [part - dc for part, dc in zip(parts, origin, strict=True)]
    for total, part in zip(totals[size * size :], centred, strict=False):
        total.lanes += part
    re, im = centred[0::2], centred[1::2]
    for i in range(size):
        for j in range(i + 1):
            real, imaginary = totals[i * size + j], totals[j * size + i]
            real.lanes = real.lanes + re[i] * re[j] + im[i] * im[j]
            if j < i:
                imaginary.lanes = imaginary.lanes + im[i] * re[j] - re[i] * im[j]


@kernel
def sweep(
    values: NDArray[Any],
    channels: tuple[int, ...],
    offset: float,
    scale: float,
    terms: Floats,
    sums: Complex,
    output: Floats,
) -> int:
    """Add samples to `sums`, and return how many of their values are clipped.

    `values` are the n samples' I and Q, flat. Only the length of `channels` counts: it makes M a
    constant of the compiled code. `terms` are the I and Q of the DC offset d, then of the
    weights w. The first M rows of `sums` ``(M + 1, M)`` gain ``sum (x - d)(x - d)^H``, and the
    last ``sum (x - d)``. Unless it is empty, `output` ``(2 n,)`` gets ``w^H x``.
    """
    size = len(channels)
    count = len(values) // (2 * size)
    lanes = np.empty((size * size + 2 * size + 1, WIDTH), np.float32)
    totals = np.empty(len(lanes))
    row = np.empty(size, np.complex128)
    clipped = 0
    for start in range(0, count, TILE_SAMPLES):
        length = min(TILE_SAMPLES, count - start)
        tile = values[2 * size * start : 2 * size * (start + length)]
        if len(output):
            _sweep_vectors(tile, length // WIDTH, channels, terms, lanes, output[2 * start :])
        else:
            _sweep_vectors(tile, length // WIDTH, channels, terms, lanes, None)
        _add_lanes(lanes, totals, sums)
        for t in range(length - length % WIDTH, length):
            for i in range(size):
                k = 2 * (size * t + i)
                row[i] = complex((tile[k] - offset) * scale, (tile[k + 1] - offset) * scale)
            _add_sample(row, terms, sums, output[2 * (start + t) :])
        peak = totals[-1]
        if _RAIL <= peak <= 1:
            # Unclipped floats may come near full scale, but never twice to the same value.
            hits = 0
            for k in range(len(tile)):
                hits += abs((tile[k] - offset) * scale) == peak
            clipped += hits * (hits > 1)
    return clipped


@kernel
def _add_lanes(lanes: Floats, totals: NDArray[np.float64], sums: Complex) -> None:
    """Fold the lanes into `sums`, leaving the peak in ``totals[-1]``."""
    size, peak = sums.shape[1], 0.0
    for k in range(len(lanes)):
        total = 0.0
        for lane in range(WIDTH):
            total += lanes[k, lane]
        totals[k] = total
    for lane in range(WIDTH):
        peak = max(peak, lanes[-1, lane])
    totals[-1] = peak
    for i in range(size):
        sums[size, i] += complex(totals[size * size + 2 * i], totals[size * size + 2 * i + 1])
        sums[i, i] += totals[i * size + i]
        for j in range(i):
            sums[i, j] += complex(totals[i * size + j], totals[j * size + i])
            sums[j, i] = sums[i, j].conjugate()


@kernel
def _add_sample(row: Complex, terms: Floats, sums: Complex, output: Floats) -> None:
    size, beam = len(row), 0j
    for i in range(size):
        beam += complex(terms[2 * (size + i)], -terms[2 * (size + i) + 1]) * row[i]
        row[i] -= complex(terms[2 * i], terms[2 * i + 1])
        sums[size, i] += row[i]
    for i in range(size):
        for j in range(size):
            sums[i, j] += row[i] * row[j].conjugate()
    if len(output):
        output[0], output[1] = beam.real, beam.imag
