"""Pulling interleaved channels apart, from any stored type, into one vector of floats each.

An integer is moved to the top of 32 bits on its way to a float, because that takes fewer
instructions than extending its sign. So full scale becomes 2^31, whatever the integer's width.
"""

from itertools import product
from typing import Any

from llvmlite import ir

from sdr_cr.dsp.simd.lanes import FLOATS, INDEX, VECTOR_SAMPLES, WIDE, WIDTH, Lanes, load_as, pick

INTEGER_SCALE = 2.0**-31  # what one unit of a lane stands for, if the samples were integers
_BLOCK_BITS = 128  # shuffles that stay inside blocks of this size are the cheapest
# Four channels are read in two parts, of these samples. AVX-512 can pick from anywhere in two
# vectors at once, so its parts are plain halves. Elsewhere, picking from the even samples and the
# odd ones keeps every shuffle inside its block.
_SAMPLES = range(VECTOR_SAMPLES)
_PARTS = (_SAMPLES[:4], _SAMPLES[4:]) if WIDE else (_SAMPLES[::2], _SAMPLES[1::2])
_PLACES = [[*_PARTS[0], *_PARTS[1]].index(t) for t in _SAMPLES]  # of each sample, in those parts


def load_channels(
    builder: Any, pointer: Any, channels: int, stride: int, unsigned: bool
) -> list[Lanes]:
    """Read the first `channels` of `VECTOR_SAMPLES` samples that hold `stride` channels each."""
    item = pointer.type.pointee
    pair = ir.IntType(2 * getattr(item, "width", 32))  # an I and its Q move as one

    def gather(samples: range) -> Any:
        if samples.step == 1 and channels == stride:
            start = builder.gep(pointer, [INDEX(2 * samples.start * stride)])
            return load_as(builder, start, ir.VectorType(pair, channels * len(samples)))
        starts = (builder.gep(pointer, [INDEX(2 * t * stride)]) for t in samples)
        return _join(
            builder, [load_as(builder, at, ir.VectorType(pair, channels)) for at in starts]
        )

    if channels != 4:
        parts = _deinterleave(builder, gather(_SAMPLES), channels)
        vectors = [_to_floats(builder, part, item, unsigned) for part in parts]
    elif isinstance(item, ir.IntType):
        vectors = _four_of_integers(builder, list(map(gather, _PARTS)), item, unsigned)
    else:
        vectors = _four_of_floats(builder, list(map(gather, _PARTS)))
    return [Lanes(builder, vector) for vector in vectors]


def _four_of_floats(builder: Any, parts: list[Any]) -> list[Any]:
    """A block holds two channels of a sample. Sort the blocks, and then pick each channel."""
    vectors = []
    for first in (0, 2):
        two_channels = [at + k for at in range(first, WIDTH, 4) for k in (0, 1)]
        a, b = (pick(builder, part, two_channels) for part in parts)
        vectors += [pick(builder, a, [2 * place + k for place in _PLACES], b) for k in (0, 1)]
    return [builder.bitcast(vector, FLOATS) for vector in vectors]


def _four_of_integers(builder: Any, parts: list[Any], item: Any, unsigned: bool) -> list[Any]:
    """Fill each block with two samples of one channel and two of the next, then zip in zeros."""
    words, integers = ir.VectorType(ir.IntType(16), 2 * WIDTH), ir.VectorType(INDEX, WIDTH)
    a, b = (builder.bitcast(_to_top(builder, x, item, words, unsigned), integers) for x in parts)
    vectors = []
    for first in (0, 2):
        wanted = product(_SAMPLES[::2], (first, first + 1), (0, 1))
        two_channels = pick(builder, a, [4 * _PLACES[t + later] + k for t, k, later in wanted], b)
        vectors += _zip(builder, words(None), builder.bitcast(two_channels, words))
    return [builder.sitofp(builder.bitcast(vector, integers), FLOATS) for vector in vectors]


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
