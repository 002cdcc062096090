"""SIMD vectors of complex samples for a Numba intrinsic, with Python's operators.

Numba vectorises plain loops well, except those that pull interleaved channels apart, and those ran
at a quarter of the speed of the sums that follow. The vectors here are LLVM's generic ones, which
it maps to AVX-512, AVX2 or NEON.
"""

from dataclasses import dataclass
from typing import Any, Self

from llvmlite import binding, ir
from numba.core import cgutils, config

WIDE = config.CPU_NAME is None and bool(binding.get_host_cpu_features().get("avx512f"))
WIDTH = 16 if WIDE else 8  # floats in a vector: I, Q, I, Q, ...
VECTOR_SAMPLES = WIDTH // 2
GROUP = 4 if WIDE else 2  # channels whose products all fit in the registers

_ZEN = (config.CPU_NAME or binding.get_host_cpu_name()).startswith("znver")  # AMD's cores
_NEAR_BYTES = 1024 if WIDE else 2048  # the best on an AVX-512 Xeon, and on a Zen 2
_FAR_BYTES = 16384 if _ZEN else 32768
FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
INDEX = ir.IntType(32)
_FUSE = ("contract",)


@dataclass(frozen=True)
class Lanes:
    """`WIDTH` float32 values. Operations on it emit code through `builder`."""

    builder: Any
    value: Any

    @classmethod
    def load(cls, builder: Any, pointer: Any) -> Self:
        return cls(builder, load_as(builder, pointer, FLOATS))

    @classmethod
    def repeat(cls, builder: Any, number: float) -> Self:
        return cls(builder, ir.Constant(FLOATS, [number] * WIDTH))

    def store(self, pointer: Any) -> None:
        self.builder.store(self.value, self.builder.bitcast(pointer, FLOATS.as_pointer()), align=1)

    def __add__(self, other: Self) -> Self:
        return self._like(self.builder.fadd(self.value, other.value, flags=_FUSE))

    def __sub__(self, other: Self) -> Self:
        return self._like(self.builder.fsub(self.value, other.value, flags=_FUSE))

    def __mul__(self, other: Self) -> Self:
        return self._like(self.builder.fmul(self.value, other.value, flags=_FUSE))

    def swapped(self) -> Self:
        """Q, I, Q, I, ..."""
        return self._like(pick(self.builder, self.value, [k ^ 1 for k in range(WIDTH)]))

    def size(self) -> Self:
        """Return the absolute values."""
        kind = ir.FunctionType(FLOATS, [FLOATS])
        fabs = cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.fabs.v{WIDTH}f32")
        return self._like(self.builder.call(fabs, [self.value]))

    def or_larger(self, other: Self) -> Self:
        """Take each lane from `other` where that is larger, which a NaN never is."""
        larger = self.builder.fcmp_ordered(">", other.value, self.value)
        return self._like(self.builder.select(larger, other.value, self.value))

    def with_odd_lanes(self, other: Self) -> Self:
        """Keep the even lanes, and take the odd ones from `other`."""
        indices = [k + WIDTH * (k % 2) for k in range(WIDTH)]
        return self._like(pick(self.builder, self.value, indices, other.value))

    def even_and_odd_totals(self) -> list[Any]:
        """Add one half of the lanes to the other until two are left, and return them as float64."""
        builder, value = self.builder, self.value
        while (half := value.type.count // 2) > 1:
            low, high = (pick(builder, value, list(range(k, k + half))) for k in (0, half))
            value = builder.fadd(low, high)
        value = builder.fpext(value, ir.VectorType(ir.DoubleType(), 2))
        return [builder.extract_element(value, INDEX(k)) for k in (0, 1)]

    def _like(self, value: Any) -> Self:
        return type(self)(self.builder, value)


class Total:
    """A sum that grows from zero in a register, until `save` adds it to the one at `home`."""

    def __init__(self, builder: Any, home: Any) -> None:
        self._builder, self._home = builder, home
        self._slot = cgutils.alloca_once(builder, FLOATS)
        builder.store(Lanes.repeat(builder, 0.0).value, self._slot)

    def add(self, term: Lanes) -> None:
        self._builder.store(self._combine(self._now(), term).value, self._slot)

    def save(self) -> None:
        self._combine(Lanes.load(self._builder, self._home), self._now()).store(self._home)

    @staticmethod
    def _combine(so_far: Lanes, term: Lanes) -> Lanes:
        return so_far + term

    def _now(self) -> Lanes:
        return Lanes(self._builder, self._builder.load(self._slot))


class Peak(Total):
    """The same for the largest absolute value in each lane."""

    @staticmethod
    def _combine(so_far: Lanes, term: Lanes) -> Lanes:
        return so_far.or_larger(term.size())


def prefetch_near(builder: Any, pointer: Any, offset_bytes: int) -> None:
    """Bring a line a little past `pointer` and `offset_bytes` into the first-level cache."""
    address = builder.ptrtoint(pointer, cgutils.intp_t)
    _prefetch(builder, builder.add(address, cgutils.intp_t(offset_bytes + _NEAR_BYTES)), level=1)


def prefetch_far(builder: Any, pointer: Any, offset_bytes: int) -> None:
    """Bring a line into the second-level cache. Call it once for each line that is read.

    A Xeon's own prefetcher follows one stream a page. So the lines of every four pages are asked
    for one from each in turn, which reads a fifth faster there. A Zen 4 is faster in plain order.
    """
    number = cgutils.intp_t
    address = builder.add(builder.ptrtoint(pointer, number), number(offset_bytes + _FAR_BYTES))
    if not _ZEN:
        page = builder.shl(builder.and_(address, number(0xC0)), number(6))
        line = builder.lshr(builder.and_(address, number(0x3F00)), number(2))
        address = builder.or_(builder.and_(address, number(-0x4000)), builder.or_(page, line))
    _prefetch(builder, address, level=2)


def _prefetch(builder: Any, address: Any, level: int) -> None:
    """A bad address is harmless."""
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, INDEX, INDEX, INDEX])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    pointer = builder.inttoptr(address, cgutils.voidptr_t)
    builder.call(function, [pointer, INDEX(0), INDEX(4 - level), INDEX(1)])


def load_as(builder: Any, pointer: Any, kind: Any) -> Any:
    return builder.load(builder.bitcast(pointer, kind.as_pointer()), align=1)


def pick(builder: Any, vector: Any, indices: list[int], then: Any = None) -> Any:
    """Indices past the end of `vector` go on into `then`."""
    mask = ir.Constant(ir.VectorType(INDEX, len(indices)), indices)
    return builder.shuffle_vector(vector, then or vector, mask)
