"""What kind of file this is, by its first bytes."""

import re
from typing import Literal

from sdr_cr.errors import InputError
from sdr_cr.sources.kraken_frame import SYNC_BYTES

Kind = Literal["WAV", "NumPy", "MATLAB", "Kraken", "SigMF archive"]

SNIFF_BYTES = 512

_KINDS: dict[Kind, bytes] = {
    "WAV": rb"(RIFF|RIFX|RF64|BW64)....WAVE",
    "NumPy": rb"\x93NUMPY",
    "MATLAB": rb"MATLAB [57]|.{124}(\x00\x01IM|\x01\x00MI)(\x0e|\x0f|\x00\x00\x00[\x0e\x0f])",
    "Kraken": re.escape(SYNC_BYTES),
    "SigMF archive": rb".{257}ustar",
}
_UNPACK = "Unpack it first, or pipe raw samples to standard input (-)."
_CONVERT = "Convert it to SigMF, WAV or raw I/Q."
_REFUSED = {
    rb"\x1f\x8b\x08[\x00-\x1f]": ("compressed with gzip", _UNPACK),
    rb"\xfd7zXZ\x00": ("compressed with xz", _UNPACK),
    rb"BZh\d1AY&SY": ("compressed with bzip2", _UNPACK),
    rb"\x28\xb5\x2f\xfd": ("compressed with Zstandard", _UNPACK),
    rb"7z\xbc\xaf\x27\x1c": ("a 7-Zip archive", _UNPACK),
    rb"PK\x03\x04": ("a ZIP or .npz archive", "Unpack it, and name the capture inside."),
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
    for pattern, (what, mend) in _REFUSED.items():
        if re.match(pattern, head, re.DOTALL):
            raise InputError(f"{name} is {what}. {mend}")
    return None
