"""Changes that a run accepts from outside. A request is applied whole, or not at all."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdr_cr.arrays import Complex
from sdr_cr.config import Settings, override
from sdr_cr.errors import InputError
from sdr_cr.frame import FrameLayout
from sdr_cr.receiver.scenario import primary_link
from sdr_cr.theory.outage import PrimaryLink

_CHANNEL = "h_ss"
_KEYS = tuple(
    f"primary.{name}"
    for name in (
        "outage_target", "r_pp", "r_sp", "antennas", "snr_db", "inr_db", "correlation",
        "sinr_threshold_db",
    )
)  # fmt: skip


@dataclass(frozen=True)
class NewPrimary:
    link: PrimaryLink
    outage_target: float


@dataclass(frozen=True)
class NewChannel:
    channel: Complex | None  # (M,), at peak power, in full-scale units; `None` forgets it


Change = NewPrimary | NewChannel


class Requests:
    """Checks requests, and hands the changes that they ask for to `post`. Any thread may own it."""

    def __init__(self, settings: Settings, post: Callable[[list[Change]], None]) -> None:
        self._settings, self._post = settings, post
        self._channels = FrameLayout.of(settings).channels

    def apply(self, request: Mapping[str, Any]) -> None:
        allowed = (*_KEYS, _CHANNEL)
        unknown = [key for key in request if key not in allowed]
        if unknown or not request:
            what = repr(unknown[0])[:80] if unknown else "Nothing"
            raise InputError(f"{what} cannot be changed during a run. Use {', '.join(allowed)}.")
        values = {key: value for key, value in request.items() if key != _CHANNEL}
        settings = override(self._settings, values)
        changes: list[Change] = []
        if _CHANNEL in request:
            changes.append(NewChannel(self._channel(request[_CHANNEL])))
        if settings != self._settings:
            changes.append(NewPrimary(primary_link(settings), settings.primary.outage_target))
        self._settings = settings
        self._post(changes)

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
