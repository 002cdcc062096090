"""The parts of WAV that files and pipes share."""

import re
import struct
from typing import NamedTuple

from sdr_cr.errors import InputError
from sdr_cr.sources.files.datatypes import Datatype, real_valued
from sdr_cr.sources.files.stores import check_channels

PREAMBLE_BYTES = 12
CHUNK_HEADER_BYTES = 8
MAX_EXTRA_CHUNK_BYTES = 16 << 20
UNKNOWN_SIZE = 0xFFFFFFFF

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_CHUNK_ID = re.compile(rb"[A-Za-z_][\w ]{3}")
_KNOWN_IDS = (b"data", b"fmt ", b"LIST", b"JUNK", b"auxi", b"kiwi", b"id3 ", b"RIFF", b"RF64")


class WavFormat(NamedTuple):
    datatype: Datatype
    channels: int  # complex ones: half the WAV's own count
    rate_hz: float


def parse_format_chunk(body: bytes, big_endian: bool, name: str) -> WavFormat:
    if len(body) < 16:
        raise damaged(name, "its fmt chunk is cut short")
    order = ">" if big_endian else "<"
    tag, tracks, rate_hz, bytes_per_s, block_bytes, bits = struct.unpack_from(
        order + "HHIIHH", body
    )
    if tag == _EXTENSIBLE and len(body) >= 28:
        (tag,) = struct.unpack_from(order + "I", body, 24)
        tag = tag & 0xFFFF or tag >> 16  # in RIFX, SoX swaps the two bytes of the tag alone
    if tracks == 1:
        mend = "Record I and Q as a stereo pair."
        raise real_valued(name, "it is a mono WAV", mend)
    if tracks % 2:
        raise InputError(f"{name} has {tracks} tracks, which are not I/Q pairs. Save pairs only.")
    check_channels(tracks // 2, name)
    if tag not in (_PCM, _FLOAT):
        raise InputError(f"{name} is a compressed WAV (format {tag:#x}). Save it as PCM or float.")
    width = -(-bits // 8) * 8  # 12 or 20 bits sit at the top of whole bytes
    if width not in ((8, 16, 24, 32, 64) if tag == _PCM else (32, 64)):
        raise damaged(name, f"it declares {bits}-bit samples")
    # Recorders get the block size wrong for one tuner or for two, so the byte rate may outvote it.
    stride = tracks * width // 8
    if block_bytes != stride and not 0 < rate_hz == bytes_per_s // stride:
        raise damaged(
            name, f"{tracks} tracks of {bits} bits do not make its {block_bytes}-byte blocks"
        )
    kind = "f" if tag == _FLOAT else "u" if width == 8 else "i"
    return WavFormat(Datatype(kind, width, big_endian and width > 8), tracks // 2, float(rate_hz))


def parse_chunk_header(data: bytes, big_endian: bool) -> tuple[bytes, int] | None:
    """Return a chunk's name and size, or `None` if these bytes are more likely samples."""
    if len(data) < CHUNK_HEADER_BYTES or not _CHUNK_ID.fullmatch(data[:4]):
        return None
    size = int.from_bytes(data[4:8], "big" if big_endian else "little")
    return (data[:4], size) if data[:4] in _KNOWN_IDS or size <= MAX_EXTRA_CHUNK_BYTES else None


def check_not_joined(chunk_id: bytes, name: str) -> None:
    if chunk_id in (b"RIFF", b"RF64"):
        raise InputError(f"{name} is several WAV files joined end to end. Replay them one by one.")


def damaged(name: str, fault: str) -> InputError:
    return InputError(f"{name} is a damaged WAV: {fault}. Export it again, or cut off its header.")
