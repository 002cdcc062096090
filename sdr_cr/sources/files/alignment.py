"""How many samples each of several recordings must skip, so that all begin at one moment."""

from collections.abc import Sequence

from sdr_cr.errors import InputError
from sdr_cr.sources.files.recording import CLOCK_SLACK_S, MAX_RATE_HZ, Start

AS_STORED = "If their first samples do belong together, pass --set source.align=false."


def find_skips(
    starts: Sequence[Start], rate_hz: float | None, align: bool | None, name: str
) -> tuple[list[int], list[int]]:
    """Return the skips to make, and those that the recordings state; see ``source.align``.

    Sample indices are exact, so they decide if they differ. Times may be a host's, which gives
    each channel of one radio a slightly different one.
    """
    none = [0] * len(starts)
    if align is False:
        return none, none
    by_index = _skips([start.global_index for start in starts], 1, name)
    by_time = _skips(
        [start.time_ns for start in starts], min(rate_hz or 0, MAX_RATE_HZ) / 1e9, name
    )
    slack = CLOCK_SLACK_S * (rate_hz or 0) + 1  # in samples, with one for rounding
    if not any(by_index):
        return by_time if align or max(by_time) > slack else none, by_time
    timed = rate_hz and all(start.time_ns is not None for start in starts)
    if timed and any(abs(a - b) > slack for a, b in zip(by_index, by_time, strict=True)):
        raise InputError(
            f"The channels of {name} began up to {max(by_index)} samples apart by their indices, "
            f"and {max(by_time)} by their times. Correct one of them. {AS_STORED}"
        )
    return by_index, by_index


def _skips(starts: Sequence[int | None], samples_per_unit: float, name: str) -> list[int]:
    known = [start for start in starts if start is not None]
    if len(set(known)) < 2:
        return [0] * len(starts)
    if len(known) < len(starts):
        raise InputError(
            f"Some channels of {name} began at different moments, and others do not say when. "
            f"Name files that were recorded together. {AS_STORED}"
        )
    return [round((max(known) - start) * samples_per_unit) for start in known]
