"""SIMD vectors of complex samples for a Numba intrinsic, with Python's operators.

Numba vectorises plain loops well, except those that pull interleaved channels apart, and those ran
at a quarter of the speed of the sums that follow. The vectors here are LLVM's generic ones, which
it maps to AVX-512, AVX2 or NEON.
"""

from dataclasses import dataclass
from typing import Any, Self

from llvmlite import binding, ir
from numba.core import cgutils, config

_WIDE = config.CPU_NAME is None and bool(binding.get_host_cpu_features().get("avx512f"))
WIDTH = 16 if _WIDE else 8  # floats in a vector: I, Q, I, Q, ...
GROUP = 4 if _WIDE else 2  # channels whose products all fit in the registers

_NEAR_BYTES = 1024 if _WIDE else 2048  # the best on an AVX-512 Xeon, and on a Zen 2
_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_INDEX = ir.IntType(32)
_FUSE = ("contract",)


@dataclass(frozen=True)
class Lanes:
    """`WIDTH` float32 values. Operations on it emit code through `builder`."""

    builder: Any
    value: Any

    @classmethod
    def load(cls, builder: Any, pointer: Any) -> Self:
        return cls(builder, _load(builder, pointer, _FLOATS))

    @classmethod
    def load_channels(cls, builder: Any, pointer: Any, channels: int, signed: bool) -> list[Self]:
        """Read ``WIDTH / 2`` samples of any stored type, and return one vector for each channel."""
        item = pointer.type.pointee
        if WIDTH == 8 and channels % 4 == 0:
            return [
                cls(builder, value)
                for first in range(0, channels, 4)
                for value in _four_by_four(builder, pointer, first, channels, signed)
            ]
        pair = ir.IntType(2 * getattr(item, "width", 32))
        pairs = _load(builder, pointer, ir.VectorType(pair, channels * WIDTH // 2))
        parts = _deinterleave(builder, pairs, channels)
        values = [builder.bitcast(part, ir.VectorType(item, WIDTH)) for part in parts]
        return [cls(builder, _to_floats(builder, value, signed)) for value in values]

    @classmethod
    def repeat(cls, builder: Any, number: float) -> Self:
        return cls(builder, ir.Constant(_FLOATS, [number] * WIDTH))

    def store(self, pointer: Any) -> None:
        self.builder.store(self.value, self.builder.bitcast(pointer, _FLOATS.as_pointer()), align=1)

    def __add__(self, other: Self) -> Self:
        return self._like(self.builder.fadd(self.value, other.value, flags=_FUSE))

    def __sub__(self, other: Self) -> Self:
        return self._like(self.builder.fsub(self.value, other.value, flags=_FUSE))

    def __mul__(self, other: Self) -> Self:
        return self._like(self.builder.fmul(self.value, other.value, flags=_FUSE))

    def swapped(self) -> Self:
        """Q, I, Q, I, ..."""
        return self._like(_pick(self.builder, self.value, [k ^ 1 for k in range(WIDTH)]))

    def _like(self, value: Any) -> Self:
        return type(self)(self.builder, value)


class Total:
    """A sum that grows from zero in a register, until `save` adds it to the one at `home`."""

    def __init__(self, builder: Any, home: Any) -> None:
        self._builder, self._home = builder, home
        self._slot = cgutils.alloca_once(builder, _FLOATS)
        builder.store(Lanes.repeat(builder, 0.0).value, self._slot)

    def add(self, term: Lanes) -> None:
        self._builder.store((self._now() + term).value, self._slot)

    def save(self) -> None:
        (Lanes.load(self._builder, self._home) + self._now()).store(self._home)

    def _now(self) -> Lanes:
        return Lanes(self._builder, self._builder.load(self._slot))


def prefetch_near(builder: Any, pointer: Any, offset_bytes: int) -> None:
    """Bring a line a little past `pointer` and `offset_bytes` into the first-level cache."""
    address = builder.ptrtoint(pointer, cgutils.intp_t)
    _prefetch(builder, builder.add(address, cgutils.intp_t(offset_bytes + _NEAR_BYTES)), level=1)


def prefetch_far(builder: Any, pointer: Any, offset_bytes: int) -> None:
    """Bring a line into the second-level cache. Call it once for each line that is read.

    A core's own prefetcher follows one stream a page. So the lines of every four pages are asked
    for one from each in turn, which on a Xeon reads a fifth faster than going in order.
    """
    number = cgutils.intp_t
    address = builder.add(builder.ptrtoint(pointer, number), number(offset_bytes + 32768))
    page = builder.shl(builder.and_(address, number(0xC0)), number(6))
    line = builder.lshr(builder.and_(address, number(0x3F00)), number(2))
    start = builder.and_(address, number(-0x4000))
    _prefetch(builder, builder.or_(start, builder.or_(page, line)), level=2)


def _prefetch(builder: Any, address: Any, level: int) -> None:
    """A bad address is harmless."""
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    pointer = builder.inttoptr(address, cgutils.voidptr_t)
    builder.call(function, [pointer, _INDEX(0), _INDEX(4 - level), _INDEX(1)])


def _load(builder: Any, pointer: Any, kind: Any) -> Any:
    return builder.load(builder.bitcast(pointer, kind.as_pointer()), align=1)


def _to_floats(builder: Any, vector: Any, signed: bool) -> Any:
    if isinstance(vector.type.element, ir.IntType):
        return (builder.sitofp if signed else builder.uitofp)(vector, _FLOATS)
    return vector


def _pick(builder: Any, vector: Any, indices: list[int], then: Any = None) -> Any:
    """Indices past the end of `vector` go on into `then`."""
    mask = ir.Constant(ir.VectorType(_INDEX, len(indices)), indices)
    return builder.shuffle_vector(vector, then or vector, mask)


def _four_by_four(builder: Any, pointer: Any, first: int, channels: int, signed: bool) -> list[Any]:
    """Read four samples of the four channels from `first`, as one vector for each channel.

    On AVX2, converting and then transposing takes fewer shuffles than `_deinterleave`.
    """
    stored, pairs = ir.VectorType(pointer.type.pointee, 8), ir.VectorType(ir.DoubleType(), 4)
    samples = []
    for k in range(4):
        sample = _load(builder, builder.gep(pointer, [_INDEX(2 * (k * channels + first))]), stored)
        samples.append(builder.bitcast(_to_floats(builder, sample, signed), pairs))
    columns = []
    for half in ([0, 1, 4, 5], [2, 3, 6, 7]):
        even, odd = (_pick(builder, samples[k], half, samples[k + 2]) for k in (0, 1))
        columns += [_pick(builder, even, order, odd) for order in ([0, 4, 2, 6], [1, 5, 3, 7])]
    return [builder.bitcast(column, _FLOATS) for column in columns]


def _deinterleave(builder: Any, vector: Any, ways: int) -> list[Any]:
    """Return ``[v[0::ways], v[1::ways], ...]``, by halving, which takes the fewest shuffles."""
    count = vector.type.count
    if ways % 2:
        return [_pick(builder, vector, list(range(k, count, ways))) for k in range(ways)]
    halves = (_pick(builder, vector, list(range(k, count, 2))) for k in (0, 1))
    split = [_deinterleave(builder, half, ways // 2) for half in halves]
    return [part for pair in zip(*split, strict=True) for part in pair]
