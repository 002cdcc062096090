"""What GNU Radio's File Meta Sink writes: segments of samples, each with a header of two PMTs.

The headers stand before their segments or, if they are *detached*, one after another in NAME.hdr.
"""

import logging
import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from sdr_cr.config.radio import SourceSettings
from sdr_cr.errors import InputError
from sdr_cr.sources.files.datatypes import Datatype, parse_format, real_valued
from sdr_cr.sources.files.magic import is_gnuradio_header
from sdr_cr.sources.files.mapping import MappedFile
from sdr_cr.sources.files.recording import MAX_RATE_HZ, Event, Recording, Start
from sdr_cr.sources.files.stores import InterleavedStore, check_channels, whole_samples
from sdr_cr.wire import pmt

log = logging.getLogger(__name__)

_FIXED_BYTES = 149  # the first PMT; the second holds the stream's other tags
_MAX_HEADER_BYTES = 1 << 20
_MAX_SEGMENTS = 1 << 20
_MAX_LOSS_S = 24 * 3600  # a longer jump is a clock that was set, and says nothing of the loss
_RETUNE = 1e-3  # of the rate; radios tag one frequency with slightly different values
# By GNU Radio's type number: byte, short, int, long, long long, float and double.
_DATATYPES = [
    *(Datatype("i", bits) for bits in (8, 16, 32, 32, 64)),
    *(Datatype("f", bits) for bits in (32, 64)),
]


class _Layout(NamedTuple):
    datatype: Datatype
    is_complex: bool
    item_bytes: int
    rate_hz: float


class _Header(NamedTuple):
    layout: _Layout
    header_bytes: int
    data_bytes: int  # 0 until the sink has finished the segment
    time_ns: int
    frequency_hz: float | None


def read_gnuradio_meta(
    file: MappedFile, detached: MappedFile | None, settings: SourceSettings
) -> Recording:
    name, segments = file.name, _segments(file, detached)
    if (opening := next(segments, None)) is None:
        raise InputError(f"{name} holds no samples. Check that it was recorded.")
    first, offset, size = opening
    datatype, channels = first.layout.datatype, _channels(first.layout, settings, name)
    stride = datatype.sample_bytes * channels
    history = _History(first, settings.rate_hz)
    extents: list[tuple[int, int]] = []
    events: dict[int, Event] = {}
    stored = 0
    for header, next_offset, next_size in segments:
        if header.layout != first.layout:
            log.warning("%s changes its rate or format; only the part before that is read.", name)
            break
        if size % stride:
            raise _damaged(name, "a segment ends in the middle of a sample")
        extents.append((offset, size // stride))
        stored += size // stride
        if any(event := history.advance(header, size, stored)):
            events[stored] = event
        offset, size = next_offset, next_size
    extents.append((offset, whole_samples(size, stride, name)))
    _warn_of_relative_rate(extents, events, first.layout.rate_hz, name)
    return Recording(
        name=name,
        store=InterleavedStore(file, datatype, channels, extents),
        paths=[str(each.path) for each in (file, detached) if each is not None],
        datatype=datatype,
        passes_for_raw=True,
        rate_hz=first.layout.rate_hz,
        frequency_hz=first.frequency_hz,
        start=Start(first.time_ns or None),
        events=events,
    )


def _warn_of_relative_rate(
    extents: list[tuple[int, int]], events: dict[int, Event], rate_hz: float, name: str
) -> None:
    """Without an rx_rate tag, the sink applies its Relative Rate Change to the times alone."""
    kinds = set(events.values())
    if len(events) == len(extents) - 1 and len(kinds) == 1 and len(events) > 1:
        samples, lost = extents[0][1], kinds.pop().lost_samples
        log.warning(
            "%s has the same break after every segment. If the sink's Relative Rate Change was "
            "not 1, pass the true rate with --rate%s.",
            *(name, f" {rate_hz * samples / (samples + lost):.10g}" if lost else ""),
        )


def _damaged(name: str, fault: str) -> InputError:
    return InputError(f"{name} is a damaged File Meta Sink file: {fault}. Copy or record it again.")


def _channels(layout: _Layout, settings: SourceSettings, name: str) -> int:
    """Return how many I/Q pairs an item holds. An item may also be half of one."""
    datatype = layout.datatype
    values, left = divmod(2 * layout.item_bytes, datatype.sample_bytes)
    if left or (values > 1 and values % 2):
        raise InputError(
            f"{name} has items of {layout.item_bytes} bytes, which are not I/Q pairs of "
            f"{datatype}. Check the sink's type and vector length."
        )
    # The Companion cannot mark integers as complex, so radios' pairs come as vectors of two.
    paired = layout.is_complex or (datatype.kind == "i" and values > 1)
    if not (paired or (settings.format and parse_format(settings.format) == datatype)):
        mend = f"If they are I and Q in turn, pass --format {datatype}."
        raise real_valued(name, "going by its header", mend)
    check_channels(channels := max(values // 2, 1), name)
    return channels


def _segments(file: MappedFile, detached: MappedFile | None) -> Iterator[tuple[_Header, int, int]]:
    """Yield the header, byte offset and true size of each segment that holds samples."""
    headers = detached or file
    at = offset = 0  # in `headers`, and in `file`
    header = _read_header(headers, at)
    if header is None:
        raise _damaged(headers.name, "its first header cannot be read")
    for _ in range(_MAX_SEGMENTS):
        at += header.header_bytes
        if detached is None:
            offset, at = at, at + header.data_bytes
        following = _read_header(headers, at)
        size, left = header.data_bytes, max(file.size - offset, 0)
        if size > left:
            log.warning("%s is cut short: %d bytes are missing.", file.name, size - left)
            size, following = left, None
        elif following is None and size < left:
            if detached is None and (size or is_gnuradio_header(file.read(at, _FIXED_BYTES))):
                log.warning(
                    "%s has no sound header at byte %d; the rest is left out.", file.name, at
                )
            else:
                log.warning("%s was not closed by its flowgraph; reading to its end.", file.name)
                size = left
        if size:
            yield header, offset, size
        if following is None:
            return
        header, offset = following, offset + size
    raise InputError(
        f"{file.name} has over {_MAX_SEGMENTS:,} segments. Record it with fewer stream tags."
    )


def _read_header(file: MappedFile, at: int) -> _Header | None:
    try:
        fields, length = pmt.parse(file.read(at, _FIXED_BYTES))
    except InputError:
        return None
    match fields:
        case {
            "strt": int(header_bytes),
            "bytes": int(data_bytes),
            "size": int(item_bytes),
            "type": int(kind),
            "cplx": bool(is_complex),
            "rx_rate": float(rate_hz) | int(rate_hz),
            "rx_time": (int(seconds), float(fraction)),
        } if (
            length <= header_bytes <= _MAX_HEADER_BYTES
            and data_bytes >= 0
            and item_bytes > 0
            and 0 <= kind < len(_DATATYPES)
            and abs(fraction) < 2**33
            and math.isfinite(rate_hz)
        ):
            return _Header(
                _Layout(_DATATYPES[kind], is_complex, item_bytes, float(rate_hz)),
                header_bytes,
                data_bytes,
                seconds * 10**9 + round(fraction * 1e9),
                _frequency_hz(file.read(at + length, header_bytes - length)),
            )
    return None


def _frequency_hz(extras: bytes) -> float | None:
    tags: Any = None
    with suppress(InputError):  # any block may have put anything there
        tags, _ = pmt.parse(extras)
    match tags:
        case {"rx_freq": float(value) | int(value)} if 0 < value < math.inf:
            return float(value)
    return None


class _History:
    """Tells the times that a radio tagged from those that the sink made up.

    After a full segment the sink adds that segment's length to the time. After any other tag it
    repeats the time, and is behind from then on. So loss is counted from the last tagged time.
    """

    def __init__(self, first: _Header, given_rate_hz: float | None) -> None:
        self._last, self._given_rate_hz = first, given_rate_hz
        self._tagged_ns, self._tagged_index = first.time_ns, 0
        self._frequency_hz = first.frequency_hz

    def advance(self, header: _Header, last_bytes: int, index: int) -> Event:
        """Take the header of the segment at sample `index`, which follows one of `last_bytes`."""
        last, self._last = self._last, header
        rate_hz = header.layout.rate_hz
        before_hz, now_hz = self._frequency_hz, header.frequency_hz
        self._frequency_hz = now_hz or before_hz
        retuned = bool(before_hz and now_hz and abs(now_hz - before_hz) > _RETUNE * rate_hz)
        if not 0 < rate_hz <= MAX_RATE_HZ:
            return Event(retuned=retuned)
        slack = 1 + 1e-9 * rate_hz  # samples: a driver's rounding, and that to nanoseconds
        step_s = (header.time_ns - last.time_ns) * 1e-9
        items = last_bytes / header.layout.item_bytes
        rates_hz = rate_hz, self._given_rate_hz or rate_hz
        if not step_s or any(abs(step_s * each - items) <= slack for each in rates_hz):
            return Event(retuned=retuned)
        elapsed = round((header.time_ns - self._tagged_ns) * 1e-9 * rate_hz)
        lost = elapsed - (index - self._tagged_index)
        self._tagged_ns, self._tagged_index = header.time_ns, index
        if abs(lost) <= slack:
            return Event(retuned=retuned)
        if 0 < lost <= _MAX_LOSS_S * rate_hz:
            return Event(lost_samples=lost, retuned=retuned)
        return Event(gap=True, retuned=retuned)
