"""How a driver buffers what it is given to send, and what follows for the timing of bursts."""

import logging
import math
from dataclasses import dataclass

from sdr_cr.config import Settings, override
from sdr_cr.errors import InputError
from sdr_cr.soapy.drivers import LIMES

_log = logging.getLogger(__name__)

RELAXED_AHEAD_S = 0.05  # how far ahead samples are written when no reaction is promised
_MAX_WRITE_SAMPLES = 1 << 20
# The radio's queue may use this share of the reaction time. The rest is for the receiver to notice
# the primary, and for the onset to get here.
_QUEUE_SHARE = 0.5
_WRITES_PER_QUEUE = 4  # so that the queue is still three quarters full when it is topped up
_MIN_WRITE_S = 1e-4  # Python cannot keep up with shorter writes
# A HackRF's buffer waits up to one buffer's time to be fetched, and then behind four USB transfers.
_HACKRF_DELAY_BUFFERS = 5
_HACKRF_MAX_RATE_HZ = 20e6
_LIME_PACKET_SAMPLES = 1020  # with one channel; two share a packet
_UHD_STEPS = {"sc16": 32767, "sc12": 2047, "sc8": 127}  # from zero to full scale, by wire format
_OTHER_LATENCY_S = 0.005  # the default margin, which is for the receiver and the hosts' clocks
_FRAME_PER_MARGIN = 4  # advice only: a frame this much longer than its margin is mostly burst


@dataclass(frozen=True, kw_only=True)
class Buffers:
    """A driver's transmit buffers."""

    samples: int  # in one buffer
    whole: bool = False  # a buffer goes out only when it is full, or is filled up with zeros
    aligned: bool = True  # a write of `samples` fills exactly one buffer
    ignores_end: bool = False  # the driver does not fill up the last buffer of a burst itself
    drops_late: bool = False  # in a timed burst, late samples are dropped and the rest keep time
    stamp_each: bool = False  # it does so only if each write says when it is due
    delay_buffers: int = 0  # the most buffers' time from a write until it is on the air
    false_underflows: bool = False  # it reports underflows where no burst was harmed
    # Over 0 if its clock is only the stamp of the newest received packet, of up to this length.
    clock_packet_samples: int = 0
    rounding_steps: int = 0  # over 0 if it rounds to the nearest of so many, and so may round up

    def padding_samples(self, sent: int) -> int:
        """Return how many zeros keep the radio busy after a burst of `sent` samples."""
        if self.ignores_end:
            return -sent % self.samples
        return self.samples - sent % self.samples if self.whole else 1


@dataclass(frozen=True, kw_only=True)
class Pace:
    """How a burst is handed to the radio."""

    write_samples: int
    ahead_s: float  # each write is made this long before its first sample is due


def buffers_of(driver: str, mtu_samples: int, has_clock: bool, wire: str = "sc16") -> Buffers:
    """Return what a driver's source shows of its buffers."""
    samples = min(max(mtu_samples, 1), _MAX_WRITE_SAMPLES)
    match driver:
        case "hackrf":  # it knows no end to a burst, so every pause is an underflow
            return Buffers(
                samples=samples,
                whole=True,
                ignores_end=True,
                delay_buffers=_HACKRF_DELAY_BUFFERS,
                false_underflows=True,
            )
        case "bladerf":  # here and on a LimeSDR, time stamps take up a part of each buffer
            return Buffers(samples=samples, whole=True, aligned=False, drops_late=True)
        case _ if driver in LIMES:
            # LimeSuite counts a pause of 0.1 s as an underflow. LimeSuiteNG never clears its count.
            return Buffers(
                samples=samples,
                whole=True,
                aligned=False,
                drops_late=True,
                stamp_each=True,
                false_underflows=True,
                clock_packet_samples=_LIME_PACKET_SAMPLES,
            )
        case "uhd":
            return Buffers(
                samples=samples,
                drops_late=True,
                stamp_each=True,
                rounding_steps=_UHD_STEPS.get(wire.lower(), 0),
            )
    # A radio with no clock, such as a Pluto, has no packets that could end a buffer early.
    return Buffers(samples=samples, whole=not has_clock)


def check(buffers: Buffers, settings: Settings) -> None:
    """Refuse a radio that cannot keep a burst inside its frame."""
    rate_hz, margin_s = _rate_hz(settings), settings.transmitter.margin_s
    if not buffers.delay_buffers:
        return
    delay_samples = buffers.delay_buffers * buffers.samples
    # The last buffer's zeros must also be out before the next frame's burst is due.
    shortest_frame_s = margin_s + buffers.samples / rate_hz
    if margin_s > delay_samples / rate_hz and settings.frame.duration_s > shortest_frame_s:
        return

    def advice(at_hz: float, least_margin_s: float) -> str:
        margin_ms = math.ceil(1e3 * max(delay_samples / at_hz + _OTHER_LATENCY_S, least_margin_s))
        frame_s = max(_FRAME_PER_MARGIN * margin_ms / 1e3, settings.frame.duration_s)
        return f"transmitter.margin_s = {margin_ms / 1e3:g} and frame.duration_s = {frame_s:g}"

    faster = ""
    if rate_hz < _HACKRF_MAX_RATE_HZ:
        faster = (
            f"; or source.rate_hz = {_HACKRF_MAX_RATE_HZ:.0f}, {advice(_HACKRF_MAX_RATE_HZ, 0.0)}"
        )
    raise InputError(
        f"This radio cannot keep a burst inside its frame. It sends whole buffers of "
        f"{buffers.samples:,} samples, up to {1e3 * delay_samples / rate_hz:.1f} ms late at this "
        f"rate. For both the run and the transmitter, set {advice(rate_hz, margin_s)}{faster}."
    )


def pace(buffers: Buffers, settings: Settings) -> Pace:
    """Return the pace that keeps `transmitter.reaction_s`, or a relaxed one if none can."""
    return _quick_pace(buffers, settings) or Pace(
        write_samples=buffers.samples,
        ahead_s=max(RELAXED_AHEAD_S, _least_ahead_s(buffers, settings)),
    )


def keepable(buffers: Buffers, settings: Settings) -> Settings:
    """Return the settings without `transmitter.reaction_s` if the radio cannot keep it."""
    reaction_s = settings.transmitter.reaction_s
    if reaction_s is None or _quick_pace(buffers, settings) is not None:
        return settings
    least_s = _least_reaction_s(buffers, settings)
    _log.warning(
        "This radio needs %.2f ms of samples queued, so it cannot obey an onset within the %g ms "
        "of transmitter.reaction_s. Bursts are held to the underlay power. For both the run and "
        "the transmitter, set it to %g or remove it.",
        *(1e3 * least_s, 1e3 * reaction_s, math.ceil(1e3 * least_s / _QUEUE_SHARE) / 1e3),
    )
    return override(settings, {"transmitter.reaction_s": None})


def _quick_pace(buffers: Buffers, settings: Settings) -> Pace | None:
    reaction_s, rate_hz = settings.transmitter.reaction_s, _rate_hz(settings)
    if reaction_s is None or reaction_s <= _least_reaction_s(buffers, settings):
        return None
    queue_s = _QUEUE_SHARE * reaction_s - buffers.delay_buffers * buffers.samples / rate_hz
    least_ahead_s = _least_ahead_s(buffers, settings)
    write_s = min(queue_s / _WRITES_PER_QUEUE, queue_s - least_ahead_s)
    write_samples = max(math.floor(write_s * rate_hz), _least_write_samples(buffers, rate_hz))
    write_samples = min(write_samples, buffers.samples)
    ahead_s = min(queue_s - write_samples / rate_hz, RELAXED_AHEAD_S)
    return Pace(write_samples=write_samples, ahead_s=max(ahead_s, least_ahead_s))


def _least_write_samples(buffers: Buffers, rate_hz: float) -> int:
    if buffers.whole and buffers.aligned:
        return buffers.samples  # so that no samples wait in the driver while the host stalls
    return min(math.ceil(_MIN_WRITE_S * rate_hz), buffers.samples)


def _least_ahead_s(buffers: Buffers, settings: Settings) -> float:
    """Samples that fill only a part of a buffer wait for the next write, which must be in time."""
    waiting_samples = 0 if buffers.aligned else buffers.samples
    return settings.transmitter.lead_s + waiting_samples / _rate_hz(settings)


def _least_reaction_s(buffers: Buffers, settings: Settings) -> float:
    rate_hz = _rate_hz(settings)
    samples = _least_write_samples(buffers, rate_hz) + buffers.delay_buffers * buffers.samples
    return _least_ahead_s(buffers, settings) + samples / rate_hz


def _rate_hz(settings: Settings) -> float:
    assert settings.source.rate_hz is not None  # it was read back from the radio
    return settings.source.rate_hz
