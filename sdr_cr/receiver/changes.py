"""Changes that a run accepts from outside. A request is applied whole, or not at all."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sdr_cr.arrays import Complex
from sdr_cr.config import Settings, override
from sdr_cr.errors import InputError
from sdr_cr.receiver.frames import FrameReceiver

_CHANNEL = "h_ss"
_KEYS = tuple(
    f"primary.{name}"
    for name in (
        "outage_target", "r_pp", "r_sp", "antennas", "snr_db", "inr_db", "correlation",
        "sinr_threshold_db",
    )
)  # fmt: skip


class Changes:
    """Applies requests to a receiver. It may be called from a thread other than the stream's."""

    def __init__(self, settings: Settings, receiver: FrameReceiver) -> None:
        self._settings, self._receiver = settings, receiver

    def apply(self, request: Mapping[str, Any]) -> None:
        allowed = (*_KEYS, _CHANNEL)
        unknown = [key for key in request if key not in allowed]
        if unknown or not request:
            what = repr(unknown[0])[:80] if unknown else "Nothing"
            raise InputError(f"{what} cannot be changed during a run. Use {', '.join(allowed)}.")
        values = {key: value for key, value in request.items() if key != _CHANNEL}
        settings = override(self._settings, values)
        if _CHANNEL in request:
            self._receiver.combiner.known_channel = self._channel(request[_CHANNEL])
        if settings != self._settings:
            self._settings = settings
            self._receiver.planning.change_primary(settings)

    def _channel(self, value: Any) -> Complex | None:
        if value is None:
            return None
        size = self._receiver.layout.channels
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
