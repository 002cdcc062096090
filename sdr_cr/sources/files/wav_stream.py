"""WAV that arrives through a pipe, where nothing can be looked up ahead."""

import logging

from sdr_cr.sources.files.wav_header import (
    CHUNK_HEADER_BYTES,
    PREAMBLE_BYTES,
    UNKNOWN_SIZE,
    WavFormat,
    check_not_joined,
    damaged,
    parse_chunk_header,
    parse_format_chunk,
)

log = logging.getLogger(__name__)

_ENDLESS = 1 << 62
_KEPT_BYTES = {b"fmt ": 40, b"ds64": 16}  # how much of these chunks is needed


class WavUnwrapper:
    """Takes a WAV in pieces of any size, and gives back the bytes of its samples."""

    def __init__(self, name: str, big_endian: bool) -> None:
        self.format: WavFormat | None = None
        self._name = name
        self._big_endian = big_endian
        self._held = b""
        self._left = PREAMBLE_BYTES  # of the current chunk
        self._in_data = False
        self._long_size = _ENDLESS

    def feed(self, piece: bytes) -> bytes:
        data, at, samples = self._held + piece, 0, []
        while at < len(data):
            if self._left:
                taken = min(self._left, len(data) - at)
                if self._in_data:
                    samples.append(data[at : at + taken])
                self._left -= taken
                at += taken
            elif (taken := self._next_chunk(data[at : at + 48])) >= 0:
                at += taken
            else:
                break
        self._held = data[at:]
        return b"".join(samples)

    def _next_chunk(self, data: bytes) -> int:
        """Enter the chunk that `data` starts; return the bytes used, or -1 if more are needed."""
        if len(data) < CHUNK_HEADER_BYTES:
            return -1
        header = parse_chunk_header(data, self._big_endian)
        if header is None:
            if self._in_data:
                log.warning("%s runs on past its declared length; reading on.", self._name)
            elif data[0] == 0:  # the pad after a chunk of odd size
                return 1
            else:
                raise damaged(self._name, "a chunk has no valid header")
            self._left = _ENDLESS
            return 0
        chunk_id, size = header
        check_not_joined(chunk_id, self._name)
        needed = min(size, _KEPT_BYTES.get(chunk_id, 0))
        body = data[CHUNK_HEADER_BYTES:][:needed]
        if len(body) < needed:
            return -1
        if chunk_id == b"fmt ":
            found = parse_format_chunk(body, self._big_endian, self._name)
            if self.format not in (None, found):
                raise damaged(self._name, "its format changes part of the way through")
            self.format = found
        elif chunk_id == b"ds64":
            self._long_size = int.from_bytes(body[8:], "little")
        elif chunk_id == b"data":
            if self.format is None:
                raise damaged(self._name, "its samples come before their format")
            size = self._long_size if size == UNKNOWN_SIZE else size
        self._in_data, self._left = chunk_id == b"data", size
        return CHUNK_HEADER_BYTES
