"""WAV and RF64 files. SciPy reads only the first data chunk, and trusts the lengths."""

import logging
import re
import struct
from collections.abc import Iterator
from datetime import UTC, datetime

from sdr_cr.errors import InputError
from sdr_cr.sources.files.mapping import MappedFile
from sdr_cr.sources.files.recording import Recording, Start, count_channels
from sdr_cr.sources.files.stores import InterleavedStore, whole_samples
from sdr_cr.sources.files.wav_header import (
    CHUNK_HEADER_BYTES,
    PREAMBLE_BYTES,
    UNKNOWN_SIZE,
    check_not_joined,
    damaged,
    parse_chunk_header,
    parse_format_chunk,
)

log = logging.getLogger(__name__)

_MAX_CHUNKS = 1 << 22
_AUXI = struct.Struct("<HH2x5H16xI")  # a Windows SYSTEMTIME, another for the end, the frequency
_MAX_AUXI_BYTES = 1 << 16  # SDR Console's XML takes a few thousand


def read_wav(file: MappedFile) -> Recording:
    name = file.name
    big_endian = file.read(0, 4) == b"RIFX"
    formats = set()
    stretches = []
    frequency_hz = start_ns = None
    for chunk_id, offset, size in _chunks(file, big_endian):
        if chunk_id == b"data":
            stretches.append((offset, size))
        elif chunk_id == b"fmt ":
            formats.add(parse_format_chunk(file.read(offset, min(size, 40)), big_endian, name))
        elif chunk_id == b"auxi":
            frequency_hz, start_ns = _parse_auxi(file.read(offset, min(size, _MAX_AUXI_BYTES)))
    if len(formats) > 1:
        raise damaged(name, "its format changes part of the way through")
    if not formats or not stretches:
        raise damaged(name, f"it has no {'data' if formats else 'fmt'} chunk")
    datatype, channels, rate_hz = formats.pop()
    stride = datatype.sample_bytes * channels
    if any(size % stride for _, size in stretches[:-1]):
        raise damaged(name, "a data chunk ends in the middle of a sample")
    extents = [(offset, whole_samples(size, stride, name)) for offset, size in stretches]
    log.info("%s: %d tracks, read as I and Q of %s.", name, 2 * channels, count_channels(channels))
    return Recording(
        name=name,
        store=InterleavedStore(file, datatype, channels, extents),
        paths=[str(file.path)],
        datatype=datatype,
        rate_hz=rate_hz,
        frequency_hz=frequency_hz,
        start=Start(start_ns),
    )


def _parse_auxi(body: bytes) -> tuple[float | None, int | None]:
    """Return the centre frequency and the start in ns. SDR Console writes XML; others, `_AUXI`."""
    if stated := re.search(rb'RadioCenterFreq="([0-9]{1,12})[".]', body.replace(b"\0", b"")):
        return float(stated[1]) or None, None
    if len(body) < _AUXI.size:
        return None, None
    year, month, day, hour, minute, second, ms, frequency_hz = _AUXI.unpack_from(body)
    if year and not 1970 <= year <= 2200:  # it is 0 until rsp-recorder closes the file
        return None, None
    try:
        start_s = int(datetime(year, month, day, hour, minute, second, tzinfo=UTC).timestamp())
    except ValueError:
        return float(frequency_hz) or None, None
    return float(frequency_hz) or None, start_s * 10**9 + ms * 10**6


def _chunks(file: MappedFile, big_endian: bool) -> Iterator[tuple[bytes, int, int]]:
    """Yield each chunk's name, byte offset and true size."""
    position = PREAMBLE_BYTES
    long_size = None  # of the data chunk, from RF64's ds64 chunk
    for _ in range(_MAX_CHUNKS):
        header = parse_chunk_header(file.read(position, CHUNK_HEADER_BYTES), big_endian)
        if header is None:
            if (left := file.size - position) > 1:  # one byte is a pad
                log.warning(
                    "%s: its last %d bytes are no chunk, and are left out.", file.name, left
                )
            return
        chunk_id, size = header
        check_not_joined(chunk_id, file.name)
        position += CHUNK_HEADER_BYTES
        if chunk_id == b"ds64":
            long_size = int.from_bytes(file.read(position + 8, 8), "little")
        elif chunk_id == b"data":
            if size == UNKNOWN_SIZE and long_size is not None:
                size = long_size
            size = _true_size(file, position, size, big_endian)
        elif position + size > file.size:
            log.warning("%s ends within its %r chunk.", file.name, chunk_id.decode())
        yield chunk_id, position, size
        position += size
        if size % 2 and not file.read(position, 1).isalpha():  # some writers leave the pad out
            position += 1
    raise InputError(f"{file.name} has over {_MAX_CHUNKS} chunks. Export it as a plain WAV.")


def _true_size(file: MappedFile, offset: int, declared: int, big_endian: bool) -> int:
    """Believe a data chunk's size only if the file ends there or another chunk follows."""
    available = file.size - offset
    size = available
    for candidate in range(declared, available + 1, 1 << 32):  # 32-bit sizes wrap at 4 GiB
        after = file.read(offset + candidate + candidate % 2, CHUNK_HEADER_BYTES)
        at_end = after in (b"", b"\0") or (len(after) < CHUNK_HEADER_BYTES and after[:4].isalpha())
        if at_end or after[:3] in (b"ID3", b"TAG") or parse_chunk_header(after, big_endian):
            size = candidate
            break
    if size != declared:
        log.warning(
            "%s declares %d bytes of samples but holds %d; reading all that it holds.",
            *(file.name, declared, size),
        )
    return size
