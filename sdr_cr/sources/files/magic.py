"""What kind of file this is, by its first bytes."""

import re
import zlib
from typing import Literal

from sdr_cr.errors import InputError
from sdr_cr.sources.files.mapping import MappedFile
from sdr_cr.sources.files.vita49 import CHAIN_BYTES, is_vita49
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
_TAR_CHECKSUM = rb".{148} *[0-7]{3}"  # in octal, and never under 256
_UNPACK = "Unpack it first, or pipe raw samples to standard input (-)."
_CONVERT = "Convert it to SigMF, WAV or raw I/Q."
_UNWRAP = "Save the samples without the packets' headers, as SigMF, WAV or raw I/Q."
_REFUSED = {
    **{pattern: (f"compressed with {name}", _UNPACK) for name, pattern in _COMPRESSIONS.items()},
    rb"7z\xbc\xaf\x27\x1c": ("a 7-Zip archive", _UNPACK),
    rb"\x89HDF\r\n": ("an HDF5 file", _CONVERT),
    rb"fLaC": ("a FLAC file", _CONVERT),
    rb"riff\x2e\x91\xcf\x11": ("a Wave64 file", _CONVERT),
    rb"FORM....AIF[FC]|caff\x00\x01|\.snd\x00\x00": ("an AIFF, CAF or AU file", _CONVERT),
    rb"BLUE(IEEE|EEEI)": ("a MIDAS BLUE file", _CONVERT),
    rb"\{TYPE: ?SM": ("a Rohde & Schwarz waveform (.wv)", "Save it as .iq.tar."),
    rb"RSASIQHT|Tektronix RSA": ("a Tektronix SIQ or R3F file", _CONVERT),
    rb"TDSm": ("a TDMS file", _CONVERT),
    # -1, a time and a frequency, then a direction of 1 or -1, a mode and the counts of channels.
    rb"\xff{4}.{16}(\x01\x00{3}|\xff{4}).\x00{3}[\x01\x02]\x00{3}[\x02\x04]\x00{3}(?!\x00{4})": (
        "a Linrad recording",
        _CONVERT,
    ),
    rb"VRLP": ("VITA 49 packets in VRL frames", _UNWRAP),
    rb"(\xd4\xc3|\x4d\x3c)\xb2\xa1|\xa1\xb2(\xc3\xd4|\x3c\x4d)|\n\r\r\n....(M<\+\x1a|\x1a\+<M)": (
        "a pcap file of network packets, such as VITA 49",
        _UNWRAP,
    ),
    rb"\x80[\x04\x05]\x95...\x00{5}": ("a pickle, which can run code", "Save it with numpy.save."),
    rb"# Created by Octave|Octave-1-[LB]": ("in Octave's own format", "Save it with save -v7."),
    rb"version https://git-lfs": ("a Git LFS pointer", "Fetch the capture with git lfs pull."),
    rb"(\xef\xbb\xbf)?(?=.*\n)(?=.*\d)[\t\n\r -~]{64,}\Z": ("text, not binary samples", _CONVERT),
}


def identify_file(file: MappedFile) -> Kind | None:
    return identify(file.read(0, CHAIN_BYTES), file.name)


def identify(start: bytes, name: str) -> Kind | None:
    """Return the kind that `start` marks, `None` if it marks none; refuse kinds with no reader."""
    head = start[:SNIFF_BYTES]
    for kind, pattern in _KINDS.items():
        if re.match(pattern, head, re.DOTALL):
            return kind
    if _is_old_tar(head):
        return "tar"
    # SDRangel's header has no mark but its CRC.
    if head[_SDRIQ_CRC_AT:][:4] == zlib.crc32(head[:_SDRIQ_CRC_AT]).to_bytes(4, "little"):
        return "SDRangel"
    for pattern, (what, mend) in _REFUSED.items():
        if re.match(pattern, head, re.DOTALL):
            raise InputError(f"{name} is {what}. {mend}")
    if is_vita49(start):
        raise InputError(f"{name} is VITA 49 packets. {_UNWRAP}")
    return None


def _is_old_tar(head: bytes) -> bool:
    """Instruments write the layout from before ``ustar``, which has no mark but its checksum."""
    if not re.match(_TAR_CHECKSUM, head, re.DOTALL):
        return False
    import tarfile

    try:
        tarfile.TarInfo.frombuf(head, "latin-1", "strict")
    except tarfile.HeaderError:
        return False
    return True


def find_compression(head: bytes) -> Compression | None:
    marked = (name for name, mark in _COMPRESSIONS.items() if re.match(mark, head, re.DOTALL))
    return next(marked, None)


def is_gnuradio_header(head: bytes) -> bool:
    return re.match(_KINDS["File Meta Sink"], head) is not None
