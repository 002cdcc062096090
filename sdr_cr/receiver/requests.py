"""Changes that a run accepts from outside. A request is applied whole, or not at all."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from msgspec import structs

from sdr_cr.arrays import Complex, to_pairs
from sdr_cr.config import Settings, override
from sdr_cr.config.link_files import portable
from sdr_cr.config.loading import PATH_KEYS, key_types, named_files
from sdr_cr.errors import InputError
from sdr_cr.frame import FrameLayout
from sdr_cr.receiver.ledger.feedback import LossModels, Report
from sdr_cr.receiver.link_budget import primary_link
from sdr_cr.theory.design import infeasible_warning
from sdr_cr.theory.link import PrimaryLink

_CHANNEL, _FEEDBACK = "h_ss", "primary.feedback"
_MOST_PACKETS = 10**9  # in one report: hours of any link's traffic
_COUNTS, _LARGEST = ("sent", "lost"), 1e15
_DETAILS = {  # the least that each may be, and what it is
    "age_s": (0.0, "the seconds since the counted packets ended, 0 or more"),
    "offset_hz": (-_LARGEST, "that primary's centre in hertz, from the sampled band's"),
    "bandwidth_hz": (1.0, "that primary's bandwidth in hertz"),
}
_TRAFFIC_KEYS = ("primary.activity", "primary.mean_on_s")  # first guesses, which a run replaces
_KEYS = tuple(x for x in key_types() if x.startswith("primary.") and x not in _TRAFFIC_KEYS)


@dataclass(frozen=True)
class NewPrimary:
    link: PrimaryLink | None  # `None` if only the target is new
    outage_target: float


@dataclass(frozen=True)
class NewChannel:
    channel: Complex | None  # (M,), at peak power, in full-scale units; `None` forgets it


Change = NewPrimary | NewChannel | Report


class Request(NamedTuple):
    changes: list[Change]
    content: dict[str, Any] | None = None  # as JSON, if a recording should keep it


class Requests:
    """Checks requests, and hands the changes that they ask for to `post`. Any thread may own it."""

    def __init__(self, settings: Settings, post: Callable[[Request], None]) -> None:
        self._link, self._post = primary_link(settings), post
        self._settings = _self_contained(settings)
        layout = FrameLayout.of(settings)
        self._channels, self._rate_hz = layout.channels, layout.rate_hz
        self._models: LossModels | None = None

    def apply(self, request: Mapping[str, Any]) -> None:
        """The slow work on a new link is done here, so that the next frame can obey it."""
        allowed = (*_KEYS, _CHANNEL, _FEEDBACK)
        unknown = [key for key in request if key not in allowed]
        if unknown or not request:
            what = repr(unknown[0])[:80] if unknown else "Nothing"
            raise InputError(f"{what} cannot be changed during a run. Use {', '.join(allowed)}.")
        values = {key: value for key, value in request.items() if key in _KEYS}
        settings = override(self._settings, values) if values else self._settings
        if files := [key for key in PATH_KEYS if values.get(key) and key in named_files(settings)]:
            settings = _with_files_read(settings, files)
        channel = self._channel(request.get(_CHANNEL))
        counts = _feedback(request[_FEEDBACK], self._rate_hz) if _FEEDBACK in request else None

        old, new = self._settings.primary, settings.primary
        content = {key: getattr(new, key.removeprefix("primary.")) for key in values}
        changes: list[Change] = []
        if files or structs.replace(new, outage_target=old.outage_target) != old:
            self._link = primary_link(settings)
            changes.append(NewPrimary(self._link, new.outage_target))
        elif new != old:
            changes.append(NewPrimary(None, new.outage_target))
        if changes:  # the curve, and any advice on it, are worked out on first use
            self._models = None
            infeasible_warning(self._link, new.outage_target)
        self._settings = settings
        if _CHANNEL in request:
            changes.append(NewChannel(channel))
            content[_CHANNEL] = None if channel is None else to_pairs(channel)
        if counts is not None:
            self._models = self._models or LossModels.of(self._link, new.outage_target)
            sent, lost, age_s = counts["sent"], counts["lost"], counts.get("age_s", 0.0)
            changes.append(Report(sent, lost, age_s, _span_hz(counts), self._models))
            content[_FEEDBACK] = counts
        self._post(Request(changes, content))

    def _channel(self, value: Any) -> Complex | None:
        if value is None:
            return None
        size = self._channels
        try:
            array = np.asarray(value)
        except ValueError:
            array = np.empty(0)
        if array.dtype.kind in "fi" and array.shape == (size, 2):
            array = array @ np.array([1, 1j])
        if array.dtype.kind not in "cfi" or array.shape != (size,):
            raise InputError(
                f"h_ss is not valid. Give {size} [re, im] pairs, or null to forget it."
            )
        if not 1e-15 < np.abs(array).max() < 1e15:
            raise InputError("h_ss is zero, not finite or absurd. Give it in full-scale units.")
        return array.astype(np.complex128)


def _self_contained(settings: Settings) -> Settings:
    """So that a later request does not fail for a loss curve that has since been moved."""
    return override(settings, portable(named_files(settings)))


def _with_files_read(settings: Settings, keys: list[str]) -> Settings:
    """A reader's error quotes its file, which whoever sent the request may have no right to see."""
    try:
        primary_link(settings := _self_contained(settings))
    except InputError as error:
        logging.getLogger(__name__).warning("A request was refused. %s", error)
        raise InputError(
            f"The request with {' and '.join(keys)} cannot be used. The run's own output says why."
        ) from None
    return settings


def _feedback(value: Any, rate_hz: float) -> dict[str, Any]:
    if not isinstance(value, Mapping) or not {*_COUNTS} <= set(value) <= {*_COUNTS, *_DETAILS}:
        raise InputError(
            'primary.feedback is not valid. Give {"sent": N, "lost": K}: the packets since the '
            f"last report. It may also have {', '.join(_DETAILS)}."
        )
    details = {name: _detail(name, value[name]) for name in _DETAILS if name in value}
    if "offset_hz" in details and "bandwidth_hz" not in details:
        raise InputError("primary.feedback has offset_hz alone. Give that primary's bandwidth_hz.")
    if (span := _span_hz(details)) and not (span[0] < rate_hz / 2 and span[1] > -rate_hz / 2):
        raise InputError(
            f"primary.feedback is for {span[0]:g} to {span[1]:g} Hz, outside the sampled band of "
            f"{rate_hz / 2:g} Hz to either side. Count offset_hz from the band's centre."
        )
    return _counts({name: value[name] for name in _COUNTS}) | details


def _detail(name: str, value: Any) -> float:
    least, wanted = _DETAILS[name]
    number = isinstance(value, int | float | np.integer | np.floating) and not isinstance(
        value, bool
    )
    if not number or not least <= value <= _LARGEST:
        raise InputError(f"primary.feedback has {name} = {repr(value)[:40]}. Give {wanted}.")
    return float(value)


def _span_hz(feedback: Mapping[str, float]) -> tuple[float, float] | None:
    if "bandwidth_hz" not in feedback:
        return None
    offset_hz, half_hz = feedback.get("offset_hz", 0.0), feedback["bandwidth_hz"] / 2
    return offset_hz - half_hz, offset_hz + half_hz


def _counts(value: Mapping[str, Any]) -> dict[str, int]:
    for name, count in value.items():
        whole = isinstance(count, int | np.integer) or (
            isinstance(count, float) and count.is_integer()
        )
        if isinstance(count, bool) or not whole or not 0 <= count <= _MOST_PACKETS:
            raise InputError(
                f"primary.feedback has {name} = {repr(count)[:40]}. Give a whole number of "
                f"packets, from 0 to {_MOST_PACKETS:,}."
            )
    if value["lost"] > value["sent"]:
        raise InputError(
            f"primary.feedback has {value['lost']} lost of {value['sent']} sent. Count the lost "
            "packets among the sent ones."
        )
    return {name: int(count) for name, count in value.items()}
