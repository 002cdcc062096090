"""Pulling interleaved channels apart, from any stored type, into one vector of floats each.

An integer is moved to the top of 32 bits on its way to a float, because that takes fewer
instructions than extending its sign. So full scale becomes 2^31, whatever the integer's width.
"""

from typing import Any

from llvmlite import ir

from sdr_cr.dsp.simd.lanes import FLOATS, INDEX, VECTOR_SAMPLES, WIDTH, Lanes, load_as, pick

INTEGER_SCALE = 2.0**-31  # what one unit of a lane stands for, if the samples were integers
_BLOCK_BITS = 128  # shuffles that stay inside blocks of this size are the cheapest


def load_channels(
    builder: Any, pointer: Any, channels: int, stride: int, unsigned: bool
) -> list[Lanes]:
    """Read the first `channels` of `VECTOR_SAMPLES` samples that hold `stride` channels each."""
    item = pointer.type.pointee
    pair = ir.IntType(2 * getattr(item, "width", 32))  # an I and its Q move as one

    def gather(samples: range) -> Any:
        if len(samples) == VECTOR_SAMPLES and channels == stride:
            whole = load_as(builder, pointer, ir.VectorType(pair, channels * VECTOR_SAMPLES))
            return pick(builder, whole, [t * stride + k for t in samples for k in range(channels)])
        starts = (builder.gep(pointer, [INDEX(2 * t * stride)]) for t in samples)
        return _join(
            builder, [load_as(builder, at, ir.VectorType(pair, channels)) for at in starts]
        )

    if channels != 4:
        parts = _deinterleave(builder, gather(range(VECTOR_SAMPLES)), channels)
        vectors = [_to_floats(builder, part, item, unsigned) for part in parts]
    else:
        even, odd = (gather(range(first, VECTOR_SAMPLES, 2)) for first in (0, 1))
        if isinstance(item, ir.IntType):
            vectors = _four_of_integers(builder, even, odd, item, unsigned)
        else:
            vectors = _four_of_floats(builder, even, odd)
    return [Lanes(builder, vector) for vector in vectors]


def _four_of_floats(builder: Any, even: Any, odd: Any) -> list[Any]:
    """A block holds two channels of a sample. Sort the blocks, then zip even samples with odd."""
    vectors = []
    for first in (0, 2):
        two_channels = [at + k for at in range(first, WIDTH, 4) for k in (0, 1)]
        vectors += _zip(builder, *(pick(builder, part, two_channels) for part in (even, odd)))
    return [builder.bitcast(vector, FLOATS) for vector in vectors]


def _four_of_integers(builder: Any, even: Any, odd: Any, item: Any, unsigned: bool) -> list[Any]:
    """At 16 bits a block holds one sample. Zip even samples with odd, then zeros with those."""
    words, integers = ir.VectorType(ir.IntType(16), 2 * WIDTH), ir.VectorType(INDEX, WIDTH)
    even, odd = (
        builder.bitcast(_to_top(builder, part, item, words, unsigned), integers)
        for part in (even, odd)
    )
    return [
        builder.sitofp(builder.bitcast(channel, integers), FLOATS)
        for two_channels in _zip(builder, even, odd)
        for channel in _zip(builder, words(None), builder.bitcast(two_channels, words))
    ]


def _to_floats(builder: Any, pairs: Any, item: Any, unsigned: bool) -> Any:
    if not isinstance(item, ir.IntType):
        return builder.bitcast(pairs, FLOATS)
    integers = _to_top(builder, pairs, item, ir.VectorType(INDEX, WIDTH), unsigned)
    return builder.sitofp(integers, FLOATS)


def _to_top(builder: Any, pairs: Any, item: Any, wide: Any, unsigned: bool) -> Any:
    """Return each integer of type `item` in the top bits of a signed element of the type `wide`."""
    narrow = ir.VectorType(item, wide.count)
    values = builder.bitcast(pairs, narrow)
    if unsigned:  # turning the top bit over takes away the offset of half the range
        values = builder.xor(values, narrow([-(1 << item.width - 1)] * wide.count))
    shift = wide.element.width - item.width
    return builder.shl(builder.zext(values, wide), wide([shift] * wide.count)) if shift else values


def _zip(builder: Any, a: Any, b: Any) -> list[Any]:
    """Return a0, b0, a1, b1, ... from the lower half of each block, and then from the upper."""
    count, block = a.type.count, _BLOCK_BITS // a.type.element.width
    zipped = []
    for half in (0, 1):
        taken = [k for k in range(count) if k % block // (block // 2) == half]
        zipped.append(pick(builder, a, [index for k in taken for index in (k, count + k)], b))
    return zipped


def _join(builder: Any, vectors: list[Any]) -> Any:
    """Lay vectors of one length end to end. Their number is a power of two."""
    if len(vectors) == 1:
        return vectors[0]
    half = len(vectors) // 2
    front, back = _join(builder, vectors[:half]), _join(builder, vectors[half:])
    return pick(builder, front, list(range(2 * front.type.count)), back)


def _deinterleave(builder: Any, vector: Any, ways: int) -> list[Any]:
    """Return ``[v[0::ways], v[1::ways], ...]``."""
    return [pick(builder, vector, list(range(k, vector.type.count, ways))) for k in range(ways)]
