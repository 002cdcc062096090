"""Compressed captures. The noise survey jumps about, so they are unpacked to a temporary file."""

import bz2
import logging
import lzma
import os
import shutil
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from sdr_cr.errors import InputError, RunError
from sdr_cr.limits import MAX_DECODER_BYTES, MAX_EXPANSION, UNQUESTIONED_BYTES
from sdr_cr.sources.files.magic import SNIFF_BYTES, Compression, find_compression
from sdr_cr.sources.files.mapping import MappedFile

log = logging.getLogger(__name__)

PIECE_BYTES = 1 << 20

# gzip and Zstandard cannot be told how much to give, so they are fed what gives 32 MiB at most.
_FEED_BYTES: dict[Compression, int] = {
    "gzip": 16 << 10,
    "Zstandard": 1 << 10,
    "xz": 64 << 10,
    "bzip2": 64 << 10,
}
_RESERVE_BYTES = 256 << 20  # left free, so that the run's own outputs still fit
_LARGE_FILES = "/var/tmp"  # /tmp is often held in memory


def open_unpacked(file: MappedFile) -> MappedFile:
    """Return `file` itself or, if its first bytes mark it as compressed, its content."""
    compression = find_compression(file.read(0, SNIFF_BYTES))
    if compression is None:
        return file
    log.info("%s: unpacking %s to a temporary file.", file.name, compression)
    return spill(file, _unpack(file, compression))


def check_expansion(packed_bytes: int, unpacked_bytes: int, name: str, mend: str) -> None:
    if unpacked_bytes > UNQUESTIONED_BYTES + MAX_EXPANSION * packed_bytes:
        raise InputError(
            f"{name} expands past the limit of {UNQUESTIONED_BYTES >> 20} MiB plus "
            f"{MAX_EXPANSION} times its size, which samples with any noise do not. {mend}"
        )


def spill(file: MappedFile, pieces: Iterable[tuple[int, bytes]]) -> MappedFile:
    """Write out `pieces` of (packed bytes so far, content). The file has no name, so none stays."""
    folder = _temporary_folder()
    try:
        with tempfile.TemporaryFile(dir=folder) as unpacked:
            free_bytes = shutil.disk_usage(folder).free
            room_bytes = max(free_bytes - _RESERVE_BYTES, free_bytes // 2)
            size = 0
            for packed_bytes, piece in pieces:
                size += len(piece)
                check_expansion(packed_bytes, size, file.name, "If it is sound, unpack it first.")
                if size > room_bytes:
                    raise InputError(
                        f"{file.name} unpacks to more than the {room_bytes >> 20:,} MiB to spare "
                        f"in {folder}. Set TMPDIR to a folder with more room."
                    )
                unpacked.write(piece)
            unpacked.flush()
            return MappedFile(file.path, name=file.name, descriptor=unpacked.fileno())
    except OSError as error:
        raise RunError(
            f"Cannot unpack {file.name} in {folder}: {error.strerror}. Set TMPDIR elsewhere."
        ) from None


def _temporary_folder() -> Path:
    usable = not os.environ.get("TMPDIR") and os.access(_LARGE_FILES, os.W_OK | os.X_OK)
    return Path(_LARGE_FILES if usable else tempfile.gettempdir())


def _decoder(compression: Compression) -> Any:
    match compression:
        case "gzip":
            return zlib.decompressobj(wbits=16 + zlib.MAX_WBITS)
        case "xz":
            return lzma.LZMADecompressor(lzma.FORMAT_XZ, memlimit=MAX_DECODER_BYTES)
        case "bzip2":
            return bz2.BZ2Decompressor()
        case "Zstandard":
            import zstandard

            return zstandard.ZstdDecompressor(max_window_size=MAX_DECODER_BYTES).decompressobj()


def _unpack(file: MappedFile, compression: Compression) -> Iterator[tuple[int, bytes]]:
    """Read every stream of the file, since parallel compressors and `cat` write several."""
    offset, decoder = 0, None
    while data := file.read(offset, _FEED_BYTES[compression]):
        offset += len(data)
        if decoder is None and not (data := data.lstrip(b"\0")):  # padding between streams
            continue
        decoder = decoder or _decoder(compression)
        for piece in _feed(decoder, data, file.name, compression):
            yield offset, piece
        if decoder.eof:
            offset, decoder = offset - len(decoder.unused_data), None
            following = file.read(offset, SNIFF_BYTES)
            if following[:1] not in (b"", b"\0") and find_compression(following) != compression:
                left = file.size - offset
                log.warning("%s: its last %d bytes are not %s.", file.name, left, compression)
                return
    if decoder is not None:
        log.warning("%s is cut short; reading as much as unpacks.", file.name)


def _feed(decoder: Any, data: bytes, name: str, compression: Compression) -> Iterator[bytes]:
    try:
        if compression in ("gzip", "Zstandard"):
            yield decoder.decompress(data)
            return
        yield decoder.decompress(data, PIECE_BYTES)
        while not (decoder.eof or decoder.needs_input):
            yield decoder.decompress(b"", PIECE_BYTES)
    except Exception as error:  # each library has its own kinds
        raise InputError(
            f"{name} cannot be unpacked as {compression}: {error}. Copy it again, or unpack it."
        ) from None
