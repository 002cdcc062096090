"""What the page shows: the last half minute of a run."""

import threading
import time
from collections import deque
from typing import Any

import msgspec

from sdr_cr.messages import FLAGS, Glimpse, Status
from sdr_cr.views.pattern import ANGLES_DEG, pattern_db

QUIET_S = 1.5
_HISTORY = 80  # heartbeats: 20 s


class Board:
    """One thread gives it status messages, and others ask for its state."""

    def __init__(self, endpoint: str) -> None:
        self._endpoint = endpoint
        self._lock = threading.Lock()
        self._history: deque[Status] = deque(maxlen=_HISTORY)
        self._heard_s = 0.0

    def take(self, status: Status) -> None:
        with self._lock:
            if self._history and self._history[-1].run_id != status.run_id:
                self._history.clear()
            self._history.append(status)
            self._heard_s = time.monotonic()

    def state(self) -> bytes:
        """Return the page's data, as JSON."""
        with self._lock:
            history, silent_s = list(self._history), time.monotonic() - self._heard_s
        state: dict[str, Any] = {"endpoint": self._endpoint, "state": "absent"}
        if history:
            last = history[-1]
            ended = last.state in ("finished", "failed")
            glimpses = [glimpse for status in history for glimpse in status.glimpses]
            spectra = [status for status in history if status.spectrum_dbfs]
            state |= {
                "state": "quiet" if silent_s > QUIET_S and not ended else last.state,
                "silent_s": silent_s,
                "status": msgspec.structs.replace(last, glimpses=[]),
                "frames": {
                    name: [getattr(glimpse, name) for glimpse in glimpses]
                    for name in Glimpse.__struct_fields__
                    if not name.startswith("subband_")
                },
                "beats": [
                    (x.timing.elapsed_s, x.plan.outage, x.outage_target, x.delivered_outage)
                    for x in history
                ],
                "waterfall": [(x.timing.elapsed_s, x.spectrum_dbfs) for x in spectra],
                "subbands": _subbands(history),
                "meanings": FLAGS,
                **_beam(history),
            }
        return msgspec.json.encode(state)


def _subbands(history: list[Status]) -> dict[str, Any] | None:
    """Return the newest frame's sub-bands, and where each heartbeat's frames were busy."""
    newest, busy = None, []
    for status in history:
        calls = [x.subband_occupancy for x in status.glimpses if x.subband_occupancy]
        for index, column in enumerate(zip(*calls, strict=False)):
            if frames := column.count("busy"):
                busy.append((status.timing.elapsed_s, index, round(frames / len(column), 2)))
        newest = status.glimpses[-1] if calls else newest
    if newest is None or not newest.subband_occupancy or not newest.subband_power_scale:
        return None
    return {
        "occupancy": newest.subband_occupancy,
        "power_scale": newest.subband_power_scale,
        "busy": busy,
    }


def _beam(history: list[Status]) -> dict[str, Any]:
    recent, last = history[:-5:-1], history[-1]
    weights = next((x.weights for x in recent if x.weights), None)
    eigenvalues = next((x.eigenvalues_dbfs for x in recent if x.eigenvalues_dbfs), None)
    spacing, response, pattern = (
        last.run.settings.get("beam.spacing_wavelengths"),
        last.array_response,
        None,
    )
    if weights and response and len(weights) == len(response) and isinstance(spacing, float):
        pattern = ANGLES_DEG.tolist(), pattern_db(weights, response, spacing).round(1).tolist()
    return {"weights": weights, "eigenvalues": eigenvalues, "pattern": pattern}
