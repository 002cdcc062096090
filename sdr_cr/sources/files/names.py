"""What the file names of rtl_433, gqrx, gamutRF, SDR# and other recorders give away."""

import math
import re
from dataclasses import replace
from decimal import Decimal
from pathlib import PurePath
from typing import NamedTuple

from sdr_cr.sources.files.datatypes import Datatype, find_datatype

PACKED_SUFFIXES = (".gz", ".xz", ".zst", ".bz2", ".zstd")

_GAMUTRF = re.compile(r"_(\d+)Hz_(\d+)sps\.(\w+)$", re.ASCII)
_GAMUTRF_PREFIX = re.compile(r"gamutrf|samples_\d{10}[._]", re.ASCII)  # its recorder; its scanner
_GQRX = re.compile(r"gqrx_\d{8}_\d{6}_(\d+)_(\d+)_fc(?![a-z])", re.ASCII | re.IGNORECASE)
# In these an underscore is the decimal point: "-433_92MHz-2_5MSps".
_URH = re.compile(r"-(\d+(?:_\d+)?)([kKMG]?)Hz-(\d+(?:_\d+)?)([kKMG]?)Sps", re.ASCII)
_QUANTITY = re.compile(
    r"(?<![^-_ ])(\d+(?:\.\d+)?)"
    r"(?:(?i:([kmg]?)(hz|sps))|([kKMG])(\d{0,6}))"  # "2.4Msps", or "250k" and "1M6"
    r"(?=$|[-_ ]|\.\D)",
    re.ASCII,
)
_MAY_BE_WHOLE_PART = re.compile(r"(?:^|[-_ ])[1-9]\d?_$", re.ASCII)  # the "2_" of "2_4Msps"
_POWERS = {"": 0, "k": 3, "m": 6, "g": 9}
_MAX_BARE_RATE_HZ = 64e6  # a number with no unit above this can only be a frequency
_EXTENSIONS = {"c8": "ci8", "c16": "ci16"}  # PortaPack
_SAME_RATE = 0.05  # a name rounds its numbers: 4MHz for 4.092


class NameHints(NamedTuple):
    datatype: Datatype | None = None
    rate_hz: float | None = None
    frequency_hz: float | None = None


def plain_name(path: PurePath) -> PurePath:
    """Return a name without the extension of its compression."""
    packed = path.suffix.lower() in PACKED_SUFFIXES
    return path.parent / path.stem if packed else path


def read_name(path: PurePath, rate_hz: float | None = None) -> NameHints:
    """Return what a file's name says beyond doubt; anything else is `None`.

    People write rates in Hz too, so a number that is the known `rate_hz` is no centre frequency.
    """
    path = plain_name(path)
    extension = path.suffix[1:].lower()
    datatype = find_datatype(_EXTENSIONS.get(extension, extension)) or _format_in(path.stem)
    if match := _GAMUTRF.search(path.name):
        if extension == "raw" and _GAMUTRF_PREFIX.match(path.name):
            datatype = Datatype("f", 32)
        # Its extensions are those of SoX, which name the type of I and of Q.
        datatype = datatype and replace(datatype, real=False)
        return NameHints(datatype, float(match[2]), float(match[1]))
    if match := _GQRX.search(path.name):
        return NameHints(datatype or Datatype("f", 32), float(match[2]), float(match[1]))
    if match := _URH.search(path.name):
        return NameHints(datatype, _scaled(match[3], match[4]), _scaled(match[1], match[2]))
    return NameHints(datatype, *_rate_and_frequency(path.name, rate_hz))


def _format_in(stem: str) -> Datatype | None:
    """Return the one format that stands as a word in a name, as in ``gps_cf32.iq``."""
    words = re.findall(r"(?<![^-_. ])(?:c[fisu]|[fs]c)\d\d?(?:_[lb]e)?(?![^-_. ])", stem.lower())
    found = set(map(find_datatype, words))
    return found.pop() if len(found) == 1 else None


def _scaled(number: str, prefix: str) -> float:
    return float(Decimal(number.replace("_", ".")).scaleb(_POWERS[prefix.lower()]))


def _rate_and_frequency(name: str, rate_hz: float | None) -> tuple[float | None, float | None]:
    rates: set[float] = set()
    frequencies: set[float] = set()
    either: set[float] = set()
    for match in _QUANTITY.finditer(name):
        number, prefix, unit, bare_prefix, fraction = match.groups("")
        if fraction and "." in number:
            continue
        value = _scaled(f"{number}.{fraction}" if fraction else number, prefix or bare_prefix)
        if unit.lower() == "sps":
            if not (len(number) < 3 and _MAY_BE_WHOLE_PART.search(name[: match.start()])):
                rates.add(value)
        elif unit or value > _MAX_BARE_RATE_HZ:
            frequencies.add(value)
        else:  # rtl_433 writes rates in k and frequencies in M; others write both in M
            (rates if bare_prefix in "kK" else either).add(value)
    if rate_hz and not rates:
        frequencies = {x for x in frequencies if not math.isclose(x, rate_hz, rel_tol=_SAME_RATE)}
    if rates:
        frequencies = frequencies or either
    elif frequencies and min(frequencies) > _MAX_BARE_RATE_HZ:
        rates = either
    return _only(rates), _only(frequencies)


def _only(values: set[float]) -> float | None:
    return next(iter(values)) if len(values) == 1 else None
