"""Several USRPs that UHD opens as one radio, as with ``addr0=...,addr1=...``.

SoapyUHD's setters choose the references of board 0 alone. UHD gives a device argument with no
number to every board, so the references go in the arguments.
"""

import re
from collections.abc import Mapping

from sdr_cr.errors import InputError

_BOARD_KEY = re.compile(r"(?:remote:)?(?:addr|mgmt_addr|resource|serial|name)(\d+)")
_SHARED = "external"  # the sockets for a 10 MHz reference and a pulse per second
_UNSHARED = ("internal", "none")


def count(args: Mapping[str, str]) -> int:
    """Return how many boards these device arguments name."""
    if args["driver"] not in ("uhd", "remote"):
        return 1
    numbers = {match[1] for key in args if (match := _BOARD_KEY.fullmatch(key))}
    return max(len(numbers), len(args.get("addr", "").split()), 1)  # an older form is "addr=A B"


def with_references(
    args: Mapping[str, str], section: str, clock_source: str | None, time_source: str | None
) -> dict[str, str]:
    """Return arguments that lock every board: to the settings' references, or to external ones.

    Where a setting is absent, references that the arguments already choose are kept.
    """
    locked = dict(args)
    if count(args) == 1:
        return locked
    for key, chosen in {"clock_source": clock_source, "time_source": time_source}.items():
        if chosen is not None:
            locked[key] = chosen
        elif not any(key in given for given in args):
            locked[key] = _SHARED
        if locked.get(key) in _UNSHARED:
            raise InputError(
                f"With {key} = {locked[key]!r}, the samples of {count(args)} USRPs would not line "
                "up. Feed one 10 MHz reference and one pulse per second to them all, and set "
                f'{section}.{key} = "{_SHARED}".'
            )
    return locked
