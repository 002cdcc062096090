"""Setting a radio's clock by a pulse per second, so that radios on one pulse keep one time."""

import time
from collections.abc import Callable
from typing import Any

from sdr_cr.errors import RunError

_PULSE_WAIT_S = 1.5
_POLL_S = 0.01


def wait_for(condition: Callable[[], bool], wait_s: float) -> bool:
    """Return whether `condition` came true within `wait_s`."""
    deadline_s = time.monotonic() + wait_s
    while not condition():
        if time.monotonic() > deadline_s:
            return False
        time.sleep(_POLL_S)
    return True


class PulseClock:
    """Names each pulse by the nearest Unix second.

    A radio counts ticks of its master clock. A driver may change that clock's rate as it sets a
    stream up and keep the count, as a B210's does for two channels, which scales the time. So the
    time is set after that, and again whenever the rate has changed.
    """

    def __init__(self, call: Callable[..., Any], key: str) -> None:
        self._call, self._key = call, key  # `Device.call`, and the setting to name in an error
        self._set_at_hz: float | None = None

    def keep(self) -> None:
        """Set the time, unless it still holds. That takes up to two seconds."""
        if (master_hz := self._call("getMasterClockRate")) != self._set_at_hz:
            self._await_pulse()
            self._call("setHardwareTime", (round(time.time()) + 1) * 10**9, "PPS")
            self._await_pulse()
            self._set_at_hz = master_hz

    def _await_pulse(self) -> None:
        last_ns = self._call("getHardwareTime", "PPS")
        if not wait_for(lambda: self._call("getHardwareTime", "PPS") != last_ns, _PULSE_WAIT_S):
            raise RunError(f"No pulse per second comes from {self._key}. Check its cable.")
