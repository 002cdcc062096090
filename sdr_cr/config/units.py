"""Quantities as people type them: ``2.4GHz``, ``100 ms``, ``-3 dB``, ``2%``."""

import re
from decimal import Decimal

from sdr_cr.errors import InputError

_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*(.*)", re.ASCII)

# A key's suffix -> the units it takes, in lower case, as powers of ten. No radio is set in
# millihertz and no frame in megaseconds, so letter case carries no meaning.
_UNITS: dict[str, dict[str, int]] = {
    "hz": {
        prefix + unit: power
        for prefix, power in (("", 0), ("k", 3), ("m", 6), ("g", 9))
        for unit in ("", "hz", "sps", "s/s")
    },
    "s": {"s": 0, "ms": -3, "us": -6, "\u00b5s": -6, "\u03bcs": -6, "ns": -9},
    "db": {"db": 0},
    "dbm": {"dbm": 0},
    "dbfs": {"dbfs": 0},
    "deg": {"deg": 0, "\u00b0": 0},
}
_EXAMPLES = {
    "hz": "2.4GHz",
    "s": "100ms",
    "db": "3dB",
    "dbm": "10dBm",
    "dbfs": "-60dBFS",
    "deg": "20deg",
}


def parse_quantity(text: str, key: str) -> float:
    """Return `text` in the unit that the suffix of `key` names; unitless keys take ``%``."""
    suffix = key.rpartition("_")[2]
    units = {"": 0} | _UNITS.get(suffix, {"%": -2})
    match = _QUANTITY.fullmatch(text.replace("\u2212", "-").replace("\u00a0", " ").strip())
    if match is None or match[2].lower() not in units:
        raise InputError(
            f"{key} = {text!r} is not a number in this key's unit. "
            f"Write it like {_EXAMPLES.get(suffix, '0.5')}, with a point for decimals."
        )
    return float(Decimal(match[1]).scaleb(units[match[2].lower()]))
