"""From the lanes of running sums to numbers, at the end of each tile.

Each function empties the rows of `work` that it reads, and multiplies its result by `scale`.
"""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sdr_cr.dsp.simd.lanes import INDEX, WIDTH, Lanes


@intrinsic  # type: ignore[untyped-decorator]
def take_sum(typing: Any, work: Any, row: Any, scale: Any) -> Any:
    """Return the sum of a row of complex numbers."""
    return _fold(work, 1, lambda samples: samples)


@intrinsic  # type: ignore[untyped-decorator]
def take_energy(typing: Any, work: Any, row: Any, scale: Any) -> Any:
    """Return ``sum |x|^2`` from a row of (I I, Q Q)."""
    return _fold(work, 1, lambda x: (x + x.swapped()).with_odd_lanes(Lanes.repeat(x.builder, 0.0)))


@intrinsic  # type: ignore[untyped-decorator]
def take_product(typing: Any, work: Any, straight_row: Any, crossed_row: Any, scale: Any) -> Any:
    """Return ``sum x conj(y)`` from a row of (Ix Iy, Qx Qy) and a row of (Ix Qy, Qx Iy)."""

    def products(straight: Lanes, crossed: Lanes) -> Lanes:
        return (straight + straight.swapped()).with_odd_lanes(crossed - crossed.swapped())

    return _fold(work, 2, products)


@intrinsic  # type: ignore[untyped-decorator]
def take_peak(typing: Any, work: Any, row: Any, scale: Any) -> Any:
    """Return the largest value in a row."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (lanes,) = _take_rows(context, builder, work, arguments)
        peak = builder.extract_element(lanes.value, INDEX(0))
        for lane in range(1, WIDTH):
            value = builder.extract_element(lanes.value, INDEX(lane))
            peak = builder.select(builder.fcmp_ordered(">", value, peak), value, peak)
        return builder.fmul(builder.fpext(peak, arguments[-1].type), arguments[-1])

    return types.float64(work, types.intp, types.float64), emit


def _take_rows(context: Any, builder: Any, work: Any, arguments: Any) -> list[Lanes]:
    """Load and empty the rows that an intrinsic's arguments name, between `work` and `scale`."""
    data = context.make_array(work)(context, builder, arguments[0]).data
    taken = []
    for row in arguments[1:-1]:
        home = builder.gep(data, [builder.mul(row, cgutils.intp_t(WIDTH))])
        taken.append(Lanes.load(builder, home))
        Lanes.repeat(builder, 0.0).store(home)
    return taken


def _fold(work: Any, rows: int, combine: Callable[..., Lanes]) -> Any:
    """Return an intrinsic's signature and code. `combine` turns its rows into (real, imaginary)."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        taken = _take_rows(context, builder, work, arguments)
        result = context.make_complex(builder, types.complex128)
        result.real, result.imag = (
            builder.fmul(total, arguments[-1]) for total in combine(*taken).even_and_odd_totals()
        )
        return result._getvalue()

    return types.complex128(work, *[types.intp] * rows, types.float64), emit
