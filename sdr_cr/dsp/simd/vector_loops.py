"""The inner loops of `sweep`, generated for one channel count and sample type.

A strip of samples is read four channels at a time, as one vector for each channel. The channels are
beamformed and kept in the first-level cache. Their products are summed in blocks that are small
enough for the sums to stay in registers: the blocks on the covariance's diagonal as the channels
are read, and each of the others in a pass of its own over the strip. Integers are left unscaled:
the scale is a power of two, and is put right afterwards.
"""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.cgutils import intp_t as intp
from numba.extending import intrinsic

from sdr_cr.dsp.simd.channels import load_channels
from sdr_cr.dsp.simd.lanes import (
    GROUP,
    VECTOR_SAMPLES,
    WIDE,
    WIDTH,
    Lanes,
    Peak,
    Total,
    prefetch_far,
    prefetch_near,
)

STRIP_SAMPLES = 128  # 16 channels of them fill half of a first-level cache
_READ_AT_ONCE = 4  # channels


@intrinsic  # type: ignore[untyped-decorator]
def sweep_strip(
    typing: Any, values: Any, first: Any, count: Any, channels: Any, work: Any, output: Any
) -> Any:
    """Take `count` samples of `values`, from sample `first` on: whole vectors, or a part of one.

    Their beam goes to the same place in `output`. If that is empty, their sum and their peak are
    taken instead.
    The rows of `work` are vectors, in this order:

    - M * M sums of products. Entry (i, j) is ``x_i x_j`` for j <= i, and ``swapped(x_i) x_j``
      above the diagonal.
    - M sums of samples.
    - M rows each that repeat the DC's (I, Q), then (Re w, Re w), then (-Im w, Im w).
    - The strip.
    - The peak.
    """
    size, stored = len(channels), np.dtype(values.dtype.name)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, rows, beam = (
            context.make_array(signature.args[k])(context, builder, arguments[k]) for k in (0, 4, 5)
        )
        loops = _Loops(builder, size, stored, arguments[1], arguments[2], source.data, rows.data)
        outputs = (None, beam.data)
        with builder.if_else(cgutils.is_null(builder, beam.nitems)) as branches:
            for branch, target in zip(branches, outputs, strict=True):
                with branch:
                    loops.read_all(target)
        loops.multiply_all()
        return context.get_dummy_value()

    return types.none(values, types.intp, types.intp, channels, work, output), emit


def _groups(channels: range, most: int) -> list[range]:
    return [channels[first : first + most] for first in range(0, len(channels), most)]


def _strip_blocks(size: int) -> list[tuple[range, range]]:
    """Return the rows and columns of each block of the covariance that is summed from the strip."""
    return [
        (rows, columns)
        for rows in _groups(range(size), GROUP)
        for columns in _groups(range(rows.start), 2)
    ]


class _Loops:
    def __init__(
        self,
        builder: Any,
        size: int,
        stored: np.dtype[Any],
        first: Any,
        count: Any,
        values: Any,
        work: Any,
    ) -> None:
        self._builder, self._size, self._stored = builder, size, stored
        self._first, self._work = first, work
        self._turns = builder.udiv(self._offset(VECTOR_SAMPLES - 1, count, 1), intp(VECTOR_SAMPLES))
        self._values = self._padded(self._at(values, 0, first, 2 * size), count)
        self._reads, self._blocks = _groups(range(size), _READ_AT_ONCE), _strip_blocks(size)

    def read_all(self, output: Any) -> None:
        for number, group in enumerate(self._reads):
            self._read(number, group, output)

    def multiply_all(self) -> None:
        for number, (rows, columns) in enumerate(self._blocks, start=len(self._reads)):
            self._multiply(number, rows, columns)

    def _padded(self, values: Any, count: Any) -> Any:
        """Return `values`, or for a part of a vector a copy of them that is filled with zeros."""
        builder, sample_bytes = self._builder, 2 * self._size * self._stored.itemsize
        copy = cgutils.alloca_once(builder, values.type.pointee, size=self._size * WIDTH)
        short = builder.icmp_signed("<", count, intp(VECTOR_SAMPLES))
        with builder.if_then(short, likely=False):
            zero = 128 if self._stored.kind == "u" else 0
            cgutils.memset(builder, copy, intp(VECTOR_SAMPLES * sample_bytes), zero)
            cgutils.raw_memcpy(builder, copy, values, count, sample_bytes)
        return builder.select(short, copy, values)

    def _offset(self, constant: int, turn: Any, stride: int) -> Any:
        return self._builder.add(intp(constant), self._builder.mul(turn, intp(stride)))

    def _at(self, pointer: Any, constant: int, turn: Any = None, stride: int = 0) -> Any:
        index = intp(constant) if turn is None else self._offset(constant, turn, stride)
        return self._builder.gep(pointer, [index])

    def _total(self, row: int) -> Total:
        return Total(self._builder, self._at(self._work, row * WIDTH))

    def _term(self, row: int) -> Lanes:
        first = self._size * (self._size + 1)
        return Lanes.load(self._builder, self._at(self._work, (first + row) * WIDTH))

    def _strip(self, channel: int, turn: Any) -> Any:
        row = self._size * (self._size + 4) + channel
        return self._at(self._work, row * WIDTH, turn, self._size * WIDTH)

    def _fetch_ahead(self, loop_number: int, turn: Any) -> None:
        """Keep the memory busy all along: each loop fetches a share of the strips to come."""
        lines = range(0, self._size * WIDTH * self._stored.itemsize, 64)
        source = self._at(self._values, 0, turn, self._size * WIDTH)
        loops = len(self._reads) + len(self._blocks)
        for number, line in enumerate(lines):
            if number * loops // len(lines) != loop_number:
                continue
            prefetch_far(self._builder, source, line)
            if self._size <= _READ_AT_ONCE:  # with more channels, it would push the strip out
                prefetch_near(self._builder, source, line)

    def _read(self, number: int, group: range, output: Any) -> None:
        """Read a group of channels, add them to the beam, and sum the products among them."""
        builder, size = self._builder, self._size
        sums = {k: self._total(size * size + k) for k in group if output is None}
        peak = Peak(builder, self._strip(0, intp(STRIP_SAMPLES // VECTOR_SAMPLES)))
        products = [_Products(self._total, size, block, block) for block in _groups(group, GROUP)]
        # The compiler cannot know that no store in the loop changes the terms. So where there are
        # registers to keep them in, they are loaded before it.
        term: Callable[[int], Lanes] = self._term
        if WIDE and size <= _READ_AT_ONCE:
            term = {row: term(row) for k in group for row in range(k, 3 * size, size)}.__getitem__
        with cgutils.for_range(builder, self._turns) as loop:
            self._fetch_ahead(number, loop.index)
            source = self._at(self._values, 2 * group.start, loop.index, size * WIDTH)
            loaded = load_channels(builder, source, len(group), size, self._stored.kind == "u")
            x = dict(zip(group, loaded, strict=True))
            if output is not None:
                home = self._at(self._at(output, 0, self._first, 2), 0, loop.index, WIDTH)
                beam = self._beam(x, term)
                (beam + Lanes.load(builder, home) if group.start else beam).store(home)
            for k in group:
                if sums:
                    peak.add(x[k])
                x[k] -= term(k)
                if sums:
                    sums[k].add(x[k])
                if size > GROUP:
                    x[k].store(self._strip(k, loop.index))
            for block in products:
                block.add(x)
        for block in products:
            block.save()
        if sums:
            for total in (*sums.values(), peak):
                total.save()

    def _beam(self, x: dict[int, Lanes], term: Callable[[int], Lanes]) -> Lanes:
        """``sum conj(w) x``: a sum with Re(w), and a swapped one with (-Im(w), Im(w))."""
        real, imaginary = (
            reduce(add, (term(half * self._size + k) * x[k] for k in x)) for half in (1, 2)
        )
        return real + imaginary.swapped()

    def _multiply(self, number: int, rows: range, columns: range) -> None:
        products = _Products(self._total, self._size, rows, columns)
        with cgutils.for_range(self._builder, self._turns) as loop:
            self._fetch_ahead(number, loop.index)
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
