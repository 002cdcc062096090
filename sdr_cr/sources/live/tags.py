"""The header that a GNU Radio ZeroMQ sink puts before the samples when it passes tags."""

import math
import struct
from dataclasses import dataclass
from typing import Any

from sdr_cr.errors import InputError
from sdr_cr.wire import pmt

MAGIC = struct.pack("=HB", 0x5FF0, 1)  # with the version

_HEADER = struct.Struct("=3xQQ")
_INDEX = struct.Struct("=Q")
_MAX_TAGS = 1 << 16


@dataclass(slots=True)
class RadioTags:
    """What a radio block tags a sample with after a start, a retune or an overflow."""

    time_ns: int | None = None
    rate_hz: float | None = None
    frequency_hz: float | None = None


def parse_header(message: bytes) -> tuple[int, dict[int, RadioTags], int]:
    """Return the first item's index, the radio's tags by item index, and the header's length."""
    if not message.startswith(MAGIC) or len(message) < _HEADER.size:
        raise InputError("it has no whole tag header")
    first, count = _HEADER.unpack_from(message)
    offset = _HEADER.size
    found: dict[int, RadioTags] = {}
    for _ in range(count):
        if count > _MAX_TAGS or offset + _INDEX.size > len(message):
            raise InputError("its tags are cut short")
        (index,) = _INDEX.unpack_from(message, offset)
        try:
            key, offset = pmt.parse(message, offset + _INDEX.size)
            value, offset = pmt.parse(message, offset)
            _, offset = pmt.parse(message, offset)  # the block that made the tag
        except InputError:
            raise InputError("its tags are malformed") from None
        if isinstance(key, str) and key in ("rx_time", "rx_rate", "rx_freq"):
            tags = found.setdefault(index, RadioTags())
            if key == "rx_time":
                tags.time_ns = _time_ns(value)
            elif key == "rx_rate":
                tags.rate_hz = _number(value)
            else:
                tags.frequency_hz = _number(value)
    return first, found, offset


def _number(value: Any) -> float | None:
    return float(value) if isinstance(value, int | float) and math.isfinite(value) else None


def _time_ns(value: Any) -> int | None:
    match value:
        case (int(seconds), float(fraction)) if 0 <= seconds < 2**33 and 0 <= fraction <= 1:
            return seconds * 10**9 + round(fraction * 1e9)
    return None
