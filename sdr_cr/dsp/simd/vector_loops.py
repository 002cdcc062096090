"""The inner loops of `sweep`, generated for one channel count and sample type.

A strip of samples is pulled apart into one vector per channel, which are beamformed and kept in the
first-level cache. Their products are then summed a few channels at a time, so that the sums stay in
registers. Integers are left unscaled: the scale is a power of two, and is put right afterwards.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sdr_cr.arrays import SAMPLE_SCALES
from sdr_cr.dsp.simd.lanes import GROUP, WIDTH, Lanes, Total, prefetch_far, prefetch_near

STRIP_VECTORS = 128  # for all channels together
AT_ONCE = 4  # up to this many channels are multiplied as they are read, and need no strip


@intrinsic  # type: ignore[untyped-decorator]
def sweep_strip(
    typing: Any, values: Any, turns: Any, channels: Any, terms: Any, work: Any, output: Any
) -> Any:
    """Take ``turns * WIDTH / 2`` samples from `values`. `output` may be `None`.

    The rows of `terms` repeat a pair across their lanes: M rows each of the DC's (I, Q), of
    (Re w, Re w) and of (-Im w, Im w).

    The rows of `work` are, as lanes: M * M sums of products, M sums, and the strip. Entry (i, j)
    of the first is ``x_i x_j`` for j <= i, and ``swapped(x_i) x_j``, above the diagonal.
    """
    size, stored = len(channels), np.dtype(values.dtype.name)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = [
            context.make_array(signature.args[k])(context, builder, arguments[k]).data
            if signature.args[k] != types.none
            else None
            for k in (0, 3, 4, 5)
        ]
        loops = _Loops(builder, size, stored, arguments[1], *pointers)
        loops.split()
        for rows, columns in _strip_blocks(size):
            loops.multiply(rows, columns)
        return context.get_dummy_value()

    return types.none(values, types.intp, channels, terms, work, output), emit


def _strip_blocks(size: int) -> list[tuple[range, range]]:
    """Return the rows and columns of the covariance that each pass over the strip sums."""
    blocks = []
    for first in range(0, size if size > AT_ONCE else 0, GROUP):
        rows = range(first, min(first + GROUP, size))
        blocks.append((rows, rows))
        blocks += [(rows, range(column, column + 2)) for column in range(0, first, 2)]
    return blocks


class _Loops:
    def __init__(
        self, builder: Any, size: int, stored: np.dtype[Any], turns: Any, *pointers: Any
    ) -> None:
        self._builder, self._size, self._stored, self._turns = builder, size, stored, turns
        self._values, self._terms, self._work, self._output = pointers
        # Memory is kept busy all along: each loop fetches a share of the strips to come.
        self._lines = list(range(0, size * WIDTH * stored.itemsize, 64))
        self._loops_left = 1 + len(_strip_blocks(size))

    def _at(self, pointer: Any, constant: int, turn: Any = None, stride: int = 0) -> Any:
        index = cgutils.intp_t(constant)
        if turn is not None:
            index = self._builder.add(index, self._builder.mul(turn, cgutils.intp_t(stride)))
        return self._builder.gep(pointer, [index])

    def _total(self, row: int) -> Total:
        return Total(self._builder, self._at(self._work, row * WIDTH))

    def _term(self, row: int) -> Lanes:
        return Lanes.load(self._builder, self._at(self._terms, row * WIDTH))

    def _strip(self, channel: int, turn: Any) -> Any:
        row = self._size * (self._size + 1) + channel
        return self._at(self._work, row * WIDTH, turn, self._size * WIDTH)

    def _fetch_ahead(self, turn: Any) -> None:
        share = -(-len(self._lines) // self._loops_left)
        source = self._at(self._values, 0, turn, self._size * WIDTH)
        for line in self._lines[:share]:
            if not GROUP < self._size <= AT_ONCE:  # short of registers, the loop is slower for it
                prefetch_far(self._builder, source, line)
            if self._size <= AT_ONCE:  # with more channels, it would push the strip out
                prefetch_near(self._builder, source, line)
        self._lines, self._loops_left = self._lines[share:], self._loops_left - 1

    def split(self) -> None:
        builder, size = self._builder, self._size
        offset = SAMPLE_SCALES.get(self._stored, (0.0, 1.0))[0]
        sums = [self._total(size * size + k) for k in range(size) if self._output is None]
        at_once = range(size if size <= AT_ONCE else 0)
        products = _Products(self._total, size, at_once, at_once)
        with cgutils.for_range(builder, self._turns) as loop:
            self._fetch_ahead(loop.index)
            source = self._at(self._values, 0, loop.index, size * WIDTH)
            x = Lanes.load_channels(builder, source, size, signed=not offset)
            if offset:
                x = [channel - Lanes.repeat(builder, offset) for channel in x]
            if self._output is not None:
                self._beam(x).store(self._at(self._output, 0, loop.index, WIDTH))
            for k in range(size):
                x[k] -= self._term(k)
                if sums:
                    sums[k].add(x[k])
                if not at_once:
                    x[k].store(self._strip(k, loop.index))
            products.add(dict(enumerate(x)))
        products.save()
        for total in sums:
            total.save()

    def _beam(self, x: list[Lanes]) -> Lanes:
        """``sum conj(w) x``: a sum with Re(w), and a swapped one with (-Im(w), Im(w))."""
        halves = []
        for half in (1, 2):
            w = [self._term(half * self._size + k) for k in range(self._size)]
            total = w[0] * x[0]
            for weight, channel in zip(w[1:], x[1:], strict=True):
                total = total + weight * channel
            halves.append(total)
        return halves[0] + halves[1].swapped()

    def multiply(self, rows: range, columns: range) -> None:
        products = _Products(self._total, self._size, rows, columns)
        with cgutils.for_range(self._builder, self._turns) as loop:
            self._fetch_ahead(loop.index)
            needed = {*rows, *columns}
            products.add({k: Lanes.load(self._builder, self._strip(k, loop.index)) for k in needed})
        products.save()


class _Products:
    """One block of the covariance."""

    def __init__(
        self, total: Callable[[int], Total], size: int, rows: range, columns: range
    ) -> None:
        pairs = [(i, j) for i in rows for j in columns if j <= i]
        self._straight = {(i, j): total(i * size + j) for i, j in pairs}
        self._crossed = {(i, j): total(j * size + i) for i, j in pairs if j < i}

    def add(self, x: dict[int, Lanes]) -> None:
        for (i, j), total in self._straight.items():
            total.add(x[i] * x[j])
        for (i, j), total in self._crossed.items():
            total.add(x[i] * x[j].swapped())

    def save(self) -> None:
        for total in (*self._straight.values(), *self._crossed.values()):
            total.save()
