"""Which sample format some bytes look like. This only ever advises: it never changes a reading."""

import logging
import math

import numpy as np

from sdr_cr.sources.files.datatypes import Datatype
from sdr_cr.sources.files.mapping import MappedFile

log = logging.getLogger(__name__)

PROBE_BYTES = 32 << 10

_PLACES = 4  # a recording often starts with zeros
_RUN_BYTES = 512  # short enough that a burst and the floor around it are judged apart
_FLOATS = [Datatype("f", bits, big) for big in (False, True) for bits in (32, 64)]
_INTEGERS = [Datatype("i", 16), Datatype("i", 8), Datatype("u", 8), Datatype("i", 16, True)]
_SANE_FLOATS = 1e-12, 1e12  # under a third of all bit patterns fall between these
_MIN_VALUES = 64
# Bits of information in each byte. Bytes that are misread seem to hold all 8, or more.
_JUNK_BITS = 7.5
_CLEAR_BITS = 1.0


def probe(file: MappedFile, offset: int, size: int) -> bytes:
    """Return a few stretches from all over the `size` bytes at `offset`."""
    if size <= PROBE_BYTES:
        return file.read(offset, size)
    step = size // _PLACES // _RUN_BYTES * _RUN_BYTES
    return b"".join(file.read(offset + k * step, PROBE_BYTES // _PLACES) for k in range(_PLACES))


def likely_format(data: bytes, assumed: Datatype | None = None) -> Datatype | None:
    """Return the format that `data` plainly has, unless `assumed` suits it too."""
    data = data[: len(data) - len(data) % _RUN_BYTES]
    if not data or (assumed and (assumed.kind, assumed.bits) == ("f", 16)):
        return None  # two half floats can pass for a whole one
    floats = [datatype for datatype in _FLOATS if _are_floats(data, datatype)]
    if floats:
        return (
            None
            if assumed == floats[0] or (assumed in floats and assumed.bits == 32)
            else floats[0]
        )
    bits = {datatype: _bits_per_byte(data, datatype) for datatype in _INTEGERS}
    best = min(bits, key=bits.__getitem__)
    if assumed is None or assumed.kind == "f":
        misread = assumed is None or _sane_share(data, assumed) < 0.9
        return best if misread and 0 < bits[best] < _JUNK_BITS - _CLEAR_BITS else None
    if bits.get(assumed, 0) > max(_JUNK_BITS, bits[best] + _CLEAR_BITS):
        return best
    return None


def warn_of_misreading(data: bytes, assumed: Datatype, name: str, setting: str) -> None:
    if likely := likely_format(data, assumed):
        log.warning(
            "%s is read as %s, but its bytes look like %s, so the results may mean nothing. "
            "Check its format and byte order, and try %s %s.",
            *(name, assumed, likely, setting, likely),
        )


def _sane_share(data: bytes, datatype: Datatype) -> float:
    values = np.frombuffer(data, datatype.stored)
    with np.errstate(all="ignore"):
        sizes = np.abs(values[values != 0])
        sane = (sizes > _SANE_FLOATS[0]) & (sizes < _SANE_FLOATS[1])
    return float(sane.mean()) if len(sane) else 1.0


def _are_floats(data: bytes, datatype: Datatype) -> bool:
    """Whether I and Q both swing either way, with the magnitudes that a radio gives."""
    pairs = np.frombuffer(data, datatype.stored).reshape(-1, 2)
    with np.errstate(all="ignore"):
        signs = np.array([(pairs > 0).sum(0), (pairs < 0).sum(0)])
    used = signs.sum(0)
    balanced = 4 * signs.min() >= _MIN_VALUES and 2 * used.min() > used.max()
    return bool(balanced) and _sane_share(data, datatype) > 0.99


def _bits_per_byte(data: bytes, datatype: Datatype) -> float:
    """Return what the values would take to store, were each short run of them Gaussian."""
    values = np.frombuffer(data, datatype.stored).astype(np.int64)
    used = int(np.bitwise_or.reduce(values - values[0]))
    step = used & -used or 1  # a converter's bits may sit at the top of the word
    runs = values.reshape(len(data) // _RUN_BYTES, -1, 2)
    spread = np.sqrt(runs.var(axis=1).mean(axis=1)) / step  # I and Q: two means, one variance
    if not (spread := spread[spread > 0]).size:
        return 0.0
    bits = np.log2(1 + math.sqrt(2 * math.pi * math.e) * spread).mean()
    return float(bits) * 8 / datatype.bits
