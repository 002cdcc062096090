"""What one run hands to the next: each sender's level, balance and traffic."""

import math
from typing import Annotated

import msgspec

from sdr_cr.receiver.ledger.records import SENDERS, Records

_LONGEST_S = 1e12  # far over any run, and far under what would overflow
Seconds = Annotated[float, msgspec.Meta(ge=0, le=_LONGEST_S)]
Chance = Annotated[float, msgspec.Meta(ge=0, le=1)]
_COPIED = ("credit_s", "on_s", "outage_s", "airtime_s", "sending_s", "exposure_s2", "visibility")


class KeptAccount(msgspec.Struct, kw_only=True):
    """The fields are those of `ACCOUNT`. No direction is kept: a radio's phases do not last."""

    subband: Annotated[int, msgspec.Meta(ge=0)]
    level: Annotated[float, msgspec.Meta(ge=1e-6, le=1e30)]
    credit_s: Annotated[float, msgspec.Meta(ge=-_LONGEST_S, le=_LONGEST_S)]
    on_s: Seconds
    outage_s: Seconds
    airtime_s: tuple[Seconds, Seconds, Seconds]
    sending_s: tuple[Seconds, Seconds]
    exposure_s2: Seconds
    visibility: tuple[Chance, Chance]


def kept_accounts(accounts: Records) -> list[KeptAccount]:
    """Return the open ones of ``(bands, SENDERS)`` accounts."""
    return [
        KeptAccount(
            subband=int(band),
            level=float(accounts["signature"]["level"][band, k]),
            **{name: accounts[name][band, k].tolist() for name in _COPIED},
        )
        for band, k in zip(*accounts["open"].nonzero(), strict=True)
    ]


def has_room(kept: list[KeptAccount], bands: int) -> bool:
    """Return whether a ledger of so many sub-bands has room for these."""
    places = [each.subband for each in kept]
    return all(place < bands and places.count(place) <= SENDERS for place in set(places))


def reopen(kept: list[KeptAccount], accounts: Records) -> None:
    """Put accounts into an empty ledger. Each is matched by level until it is heard."""
    for each in kept:
        account = accounts[each.subband, accounts["open"][each.subband].argmin()]
        for name in _COPIED:
            account[name] = getattr(each, name)
        account["open"] = account["present"] = account["foreign"] = True
        account["unheard_frames"] = math.inf
        signature = account["signature"]
        signature["level"], signature["fades"] = each.level, 1.0
        signature["whole"] = signature["in_silence"] = True
