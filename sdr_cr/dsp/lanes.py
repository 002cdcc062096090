"""SIMD vectors for a Numba intrinsic, with Python's operators.

Numba vectorises plain loops well, except those that pull interleaved channels apart, and those ran
at a quarter of the speed of the sums that follow. The vectors here are LLVM's generic ones, which
it maps to AVX-512, AVX2 or NEON.
"""

from dataclasses import dataclass
from typing import Any, Self

from llvmlite import binding, ir
from numba.core import cgutils

WIDTH = 16 if binding.get_host_cpu_features().get("avx512f") else 8

_FLOAT = ir.FloatType()
_INDEX = ir.IntType(32)
_FUSE = ("contract",)


@dataclass(frozen=True)
class Lanes:
    """A vector of float32. Operations on it emit code through `builder`."""

    builder: Any
    value: Any

    @classmethod
    def load(cls, builder: Any, pointer: Any, count: int, *, signed: bool = True) -> Self:
        """Read `count` numbers of any type, at any alignment, as floats."""
        item = pointer.type.pointee
        whole = builder.bitcast(pointer, ir.VectorType(item, count).as_pointer())
        value = builder.load(whole, align=1)
        if item != _FLOAT:
            convert = builder.sitofp if signed else builder.uitofp
            value = convert(value, ir.VectorType(_FLOAT, count))
        return cls(builder, value)

    @classmethod
    def repeat(cls, builder: Any, number: float) -> Self:
        return cls(builder, ir.Constant(ir.VectorType(_FLOAT, WIDTH), [number] * WIDTH))

    @classmethod
    def broadcast(cls, builder: Any, pointer: Any) -> Self:
        return cls.load(builder, pointer, 1)._pick([0] * WIDTH)

    def store(self, pointer: Any) -> None:
        whole = self.builder.bitcast(pointer, self.value.type.as_pointer())
        self.builder.store(self.value, whole, align=1)

    def __add__(self, other: Self) -> Self:
        return self._like(self.builder.fadd(self.value, other.value, flags=_FUSE))

    def __sub__(self, other: Self) -> Self:
        return self._like(self.builder.fsub(self.value, other.value, flags=_FUSE))

    def __mul__(self, other: Self) -> Self:
        return self._like(self.builder.fmul(self.value, other.value, flags=_FUSE))

    def __abs__(self) -> Self:
        kind = ir.FunctionType(self.value.type, [self.value.type])
        fabs = cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.fabs.v{WIDTH}f32")
        return self._like(self.builder.call(fabs, [self.value]))

    def maximum(self, other: Self) -> Self:
        larger = self.builder.fcmp_ordered(">", self.value, other.value)
        return self._like(self.builder.select(larger, self.value, other.value))

    def deinterleave(self, ways: int) -> list[Self]:
        """Return ``[v[0::ways], v[1::ways], ...]``, by halving, which takes fewest shuffles."""
        count = self.value.type.count
        if ways % 2:
            return [self._pick(list(range(k, count, ways))) for k in range(ways)]
        halves = (self._pick(list(range(k, count, 2))).deinterleave(ways // 2) for k in (0, 1))
        return [part for pair in zip(*halves, strict=True) for part in pair]

    def interleave(self, other: Self) -> Self:
        return self._pick([k + side for k in range(WIDTH) for side in (0, WIDTH)], other)

    def _pick(self, indices: list[int], other: Self | None = None) -> Self:
        mask = ir.Constant(ir.VectorType(_INDEX, len(indices)), indices)
        return self._like(self.builder.shuffle_vector(self.value, (other or self).value, mask))

    def _like(self, value: Any) -> Self:
        return type(self)(self.builder, value)


class Variable:
    """`Lanes` that a loop carries from one turn to the next, starting from zero."""

    def __init__(self, builder: Any) -> None:
        self._builder = builder
        self._slot = cgutils.alloca_once_value(builder, Lanes.repeat(builder, 0.0).value)

    @property
    def lanes(self) -> Lanes:
        return Lanes(self._builder, self._builder.load(self._slot))

    @lanes.setter
    def lanes(self, lanes: Lanes) -> None:
        self._builder.store(lanes.value, self._slot)


def prefetch(builder: Any, pointer: Any, offset_bytes: int) -> None:
    """Ask for the cache line `offset_bytes` after `pointer`. A bad address is harmless."""
    address = builder.gep(builder.bitcast(pointer, cgutils.voidptr_t), [_INDEX(offset_bytes)])
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [address, _INDEX(0), _INDEX(3), _INDEX(1)])
