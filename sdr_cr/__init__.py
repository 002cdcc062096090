"""Sensing, beamforming and power control for radios that share a band with a primary user.

The names in `__all__` are the public API. Every submodule is private, and may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sdr_cr.api import FrameData, Receiver
    from sdr_cr.config import Settings, load_settings
    from sdr_cr.errors import InputError, RunError, SdrCrError
    from sdr_cr.messages import Beam, Decision, Onset, Plan, Status
    from sdr_cr.notebook import design, detection, outage, read_capture, simulate
    from sdr_cr.transmitter import Burst, Feed, Silence, TransmitController
    from sdr_cr.wire.control import control
    from sdr_cr.wire.subscriber import subscribe

__version__ = "0.2.0"
__all__ = [
    "Beam",
    "Burst",
    "Decision",
    "Feed",
    "FrameData",
    "InputError",
    "Onset",
    "Plan",
    "Receiver",
    "RunError",
    "SdrCrError",
    "Settings",
    "Silence",
    "Status",
    "TransmitController",
    "control",
    "design",
    "detection",
    "load_settings",
    "outage",
    "read_capture",
    "simulate",
    "subscribe",
]

# Lightest first, and each only on use: a subscriber should not wait for the compiler to load.
_HOMES = (
    "errors",
    "messages",
    "config",
    "wire.subscriber",
    "wire.control",
    "transmitter",
    "api",
    "notebook",
)


def __getattr__(name: str) -> Any:
    if name in __all__:
        for home in _HOMES:
            if found := getattr(importlib.import_module(f"sdr_cr.{home}"), name, None):
                return found
    raise AttributeError(f"module 'sdr_cr' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
