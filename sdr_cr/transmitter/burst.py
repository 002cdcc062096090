"""What the controller answers to a decision: a burst, or silence."""

from dataclasses import dataclass, field

import numpy as np

from sdr_cr.arrays import Complex64
from sdr_cr.transmitter.payload import Payload

REASONS = {
    "no_power": "The decision allows no power",
    "no_room": "The frame leaves no time to send. Check --listen, transmitter.margin_s and "
    "frame.duration_s",
    "stale": "The decision came too late for its frame. Check the load, the hosts' clocks and "
    "transmitter.margin_s",
    "untimed": "The decision does not say when its frame began. A replay needs --realtime, and "
    "transmitter.shared_clock a receiver with timestamps",
    "clock": "The receiver's clock and this one disagree. Synchronise the hosts, and with "
    "transmitter.shared_clock the radios",
    "repeated": "The decision is not newer than the last. Check what sends to this endpoint",
    "foreign": "The decision is from another run than the first. Start again, or set "
    "transmitter.follow_restarts",
    "mismatch": "The run's rate, frequency or pilot is not this transmitter's. Give both the "
    "same source.rate_hz, source.frequency_hz and pilot.file",
    "malformed": "The message is not a valid decision. Check the endpoint and both versions",
}


@dataclass(frozen=True)
class Silence:
    """Send nothing."""

    reason: str  # a key of `REASONS`
    frame: int | None = None

    def __str__(self) -> str:
        return REASONS[self.reason] + "."


@dataclass(frozen=True, kw_only=True, eq=False)
class Burst:
    """Pilot, then payload. Start no sooner than `start_unix_s`; send nothing after `end_unix_s`."""

    frame: int
    power_scale: float
    sample_count: int
    start_unix_s: float
    end_unix_s: float
    device_time_ns: int | None  # the start on the transmitting radio's clock, if that is known
    _pilot: Complex64 = field(repr=False)  # already scaled
    _payload: Payload = field(repr=False)
    _payload_start: int = field(repr=False)
    _payload_amplitude: float = field(repr=False)

    def samples(self, start: int = 0, stop: int | None = None) -> Complex64:
        """Return the burst, or a slice of a long one, as ``(n,)`` complex64 at full scale 1.0."""
        span = range(self.sample_count)[start:stop]
        out = np.empty(len(span), np.complex64)
        pilot = self._pilot[span.start : span.stop]
        out[: len(pilot)] = pilot
        first = self._payload_start + max(span.start - len(self._pilot), 0)
        self._payload.write(first, self._payload_amplitude, out[len(pilot) :])
        return out
