"""What the controller answers to a decision: a burst, or silence."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from sdr_cr.arrays import Complex64

REASONS = {
    "no_power": "The decision allows no power",
    "no_payload": "The feed has nothing to send",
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
    "malformed": "The message is no valid decision or onset. Check the endpoint and versions",
}


@dataclass(frozen=True)
class Silence:
    """Send nothing."""

    reason: str  # a key of `REASONS`
    frame: int | None = None

    def __str__(self) -> str:
        return REASONS[self.reason] + "."


class Samples(Protocol):
    """What follows the pilot."""

    def write(self, start: int, amplitude: float, out: Complex64) -> None:
        """Fill `out`, of shape ``(n,)``, from sample `start` on."""


class Cut(NamedTuple):
    """From this sample of a burst on, its power is no more than this."""

    sample: int
    power_scale: float


@dataclass
class Progress:
    """What has become of a burst since it was granted."""

    taken: int = 0  # the samples before this one have gone to the radio, and cannot be changed
    longest_piece: int = 0  # the most samples that were taken in one call
    slip_s: float = 0.0  # how far behind their time the latest samples go on the air
    finished: bool = False  # no more samples will be taken
    cuts: list[Cut] = field(default_factory=list)  # each one lower than the one before

    def audible(self, sample_count: int) -> int:
        """Return how many of a burst's first `sample_count` samples no cut has silenced."""
        if self.cuts and self.cuts[-1].power_scale == 0:
            return min(self.cuts[-1].sample, sample_count)
        return sample_count


@dataclass(frozen=True, kw_only=True, eq=False)
class Burst:
    """Pilot, then payload. Start no sooner than `start_unix_s`; send nothing after `end_unix_s`.

    An onset lowers the rest of the burst in place. To obey onsets, take the samples a few at a
    time, just before they are due: those that were taken count as sent.
    """

    frame: int
    power_scale: float  # at the start; if the burst is shaped, that of its strongest sub-band
    sample_count: int
    start_unix_s: float
    end_unix_s: float
    device_time_ns: int | None  # the start on the transmitting radio's clock, if that is known
    _pilot: Complex64 = field(repr=False)  # already scaled
    _payload: Samples = field(repr=False)
    _payload_start: int = field(repr=False)
    _payload_amplitude: float = field(repr=False)
    _progress: Progress = field(default_factory=Progress, repr=False)

    def samples(self, start: int = 0, stop: int | None = None) -> Complex64:
        """Return the burst, or a slice of a long one, as ``(n,)`` complex64 at full scale 1.0."""
        span, progress = range(self.sample_count)[start:stop], self._progress
        if span:
            progress.taken = max(progress.taken, span.stop)
            progress.longest_piece = max(progress.longest_piece, len(span))
        out = np.empty(len(span), np.complex64)
        self._render(span.start, out)
        if progress.taken >= progress.audible(self.sample_count):
            progress.finished = True
        return out

    def _render(self, start: int, out: Complex64) -> None:
        """Fill `out`, of shape ``(n,)``, from sample `start` on, without counting it as sent."""
        pilot = self._pilot[start : start + len(out)]
        out[: len(pilot)] = pilot
        first = self._payload_start + max(start - len(self._pilot), 0)
        self._payload.write(first, self._payload_amplitude, out[len(pilot) :])
        power_scale = self.power_scale
        for cut in self._progress.cuts:
            out[max(cut.sample - start, 0) :] *= math.sqrt(cut.power_scale / power_scale)
            power_scale = cut.power_scale

    def _lower(self, power_scale: float) -> None:
        """Hold the samples that are not yet taken to this power. It never raises them."""
        cuts = self._progress.cuts
        if power_scale < (cuts[-1].power_scale if cuts else self.power_scale):
            cuts.append(Cut(self._progress.taken, power_scale))
