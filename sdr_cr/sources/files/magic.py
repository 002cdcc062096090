"""What kind of file this is, by its first bytes."""

import re
import zlib
from typing import Literal

from sdr_cr.errors import InputError
from sdr_cr.sources.kraken_frame import SYNC_BYTES

Kind = Literal["WAV", "NumPy", "MATLAB", "Kraken", "tar", "ZIP", "File Meta Sink", "SDRangel"]
Compression = Literal["gzip", "xz", "bzip2", "Zstandard"]

SNIFF_BYTES = 512

_KINDS: dict[Kind, bytes] = {
    "WAV": rb"(RIFF|RIFX|RF64|BW64)....WAVE",
    "NumPy": rb"\x93NUMPY",
    "MATLAB": rb"MATLAB [57]|.{124}(\x00\x01IM|\x01\x00MI)(\x0e|\x0f|\x00\x00\x00[\x0e\x0f])",
    "Kraken": re.escape(SYNC_BYTES),
    "tar": rb".{257}ustar",
    "ZIP": rb"PK\x03\x04",
    # A PMT dict, or before GNU Radio 3.8.3 a list of pairs, that starts with any of its keys.
    "File Meta Sink": rb"[\x07\x09]\x07\x02\x00"
    rb"(\x04(strt|cplx|type|size)|\x05bytes|\x07(rx_time|rx_rate|version))",
}
_COMPRESSIONS: dict[Compression, bytes] = {
    "gzip": rb"\x1f\x8b\x08[\x00-\x1f]",
    "xz": rb"\xfd7zXZ\x00",
    "bzip2": rb"BZh\d1AY&SY",
    # The second form is a skippable frame, with which pzstd starts.
    "Zstandard": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18...\x00",
}
_SDRIQ_CRC_AT = 28
_UNPACK = "Unpack it first, or pipe raw samples to standard input (-)."
_CONVERT = "Convert it to SigMF, WAV or raw I/Q."
_REFUSED = {
    **{pattern: (f"compressed with {name}", _UNPACK) for name, pattern in _COMPRESSIONS.items()},
    rb"7z\xbc\xaf\x27\x1c": ("a 7-Zip archive", _UNPACK),
    rb"\x89HDF\r\n": ("an HDF5 file", _CONVERT),
    rb"fLaC": ("a FLAC file", _CONVERT),
    rb"riff\x2e\x91\xcf\x11": ("a Wave64 file", _CONVERT),
    rb"BLUE(IEEE|EEEI)": ("a MIDAS BLUE file", _CONVERT),
    rb"\x80[\x04\x05]\x95...\x00{5}": ("a pickle, which can run code", "Save it with numpy.save."),
    rb"# Created by Octave|Octave-1-[LB]": ("in Octave's own format", "Save it with save -v7."),
    rb"version https://git-lfs": ("a Git LFS pointer", "Fetch the capture with git lfs pull."),
    rb"(\xef\xbb\xbf)?(?=.*\n)(?=.*\d)[\t\n\r -~]{64,}\Z": ("text, not binary samples", _CONVERT),
}


def identify(head: bytes, name: str) -> Kind | None:
    """Return the kind that `head` marks, `None` if it marks none; refuse kinds with no reader."""
    for kind, pattern in _KINDS.items():
        if re.match(pattern, head, re.DOTALL):
            return kind
    # SDRangel's header has no mark but its CRC.
    if head[_SDRIQ_CRC_AT:][:4] == zlib.crc32(head[:_SDRIQ_CRC_AT]).to_bytes(4, "little"):
        return "SDRangel"
    for pattern, (what, mend) in _REFUSED.items():
        if re.match(pattern, head, re.DOTALL):
            raise InputError(f"{name} is {what}. {mend}")
    return None


def find_compression(head: bytes) -> Compression | None:
    marked = (name for name, mark in _COMPRESSIONS.items() if re.match(mark, head, re.DOTALL))
    return next(marked, None)


def is_gnuradio_header(head: bytes) -> bool:
    return re.match(_KINDS["File Meta Sink"], head) is not None
