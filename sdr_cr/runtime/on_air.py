"""A transmitter in the run's own process: on the source's radio, or on a second one."""

import logging
import math
import queue
import statistics
import threading
from collections import deque

from sdr_cr.config import Settings, override
from sdr_cr.errors import InputError, SdrCrError
from sdr_cr.messages import Beam, Decision, Onset
from sdr_cr.notices import Warnings
from sdr_cr.runtime.pipeline import Hooks
from sdr_cr.soapy.library import RX, TX
from sdr_cr.sources.base import Source
from sdr_cr.sources.live.soapy import SoapySource
from sdr_cr.transmitter import Burst, TransmitController
from sdr_cr.transmitter.following import Answer, Follower
from sdr_cr.transmitter.outcomes import Outcomes
from sdr_cr.transmitter.radio import SoapyTransmitter, device_args
from sdr_cr.wire import codec

_log = logging.getLogger(__name__)

_MOST_MESSAGES = 4000  # more only pile up behind a driver that hangs
_LEVEL_MEMORY_FRAMES = 256
_PLACING_S = 1.0
_JOIN_S = 2.0  # ten times the longest that a write waits


class _ClosedError(Exception):
    """Unwinds the transmitter's thread, which ends any burst on the way."""


class _Mailbox:
    """An `Inbox` that the stream's thread fills."""

    def __init__(self) -> None:
        self._queue: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._next = b""
        self._closed = False

    def put(self, message: bytes) -> None:
        if self._queue.qsize() < _MOST_MESSAGES:
            self._queue.put(message)

    def close(self) -> None:
        self._closed = True
        self._queue.put(b"")

    def wait(self, timeout_s: float) -> bool:
        if not self._next and (timeout_s or not self._queue.empty()):
            try:
                self._next = self._queue.get(timeout=timeout_s)
            except queue.Empty:
                return False
        if self._closed:
            raise _ClosedError
        return bool(self._next)

    def take(self) -> bytes:
        message, self._next = self._next, b""
        return message


class OnAir:
    """Opens the transmitter, and sends from a thread of its own once it follows a run.

    Make it before the source's first read, since a radio may change its clock as a stream is set
    up. `settings` are those to give the run: on one radio with a clock, that clock is shared.
    """

    def __init__(self, source: Source, settings: Settings) -> None:
        info = source.info
        if info.on_demand:
            raise InputError(
                f"{info.name} knows nothing of the real band, so it cannot steer a radio. Remove "
                "--on-air, or name a radio as the source."
            )
        band = {"source.rate_hz": info.rate_hz, "source.frequency_hz": info.frequency_hz}
        if settings.source.frequency_hz is None and isinstance(source, SoapySource):
            del band["source.frequency_hz"]  # a driver's default is no band that the user chose
        settings = override(settings, {key: value for key, value in band.items() if value})
        TransmitController(settings)  # checks the pilot before a radio is set up
        own = _own_radio(source, settings)
        self.shares_radio = own is not None
        if own is not None:
            settings = override(settings, {"transmitter.shared_clock": own.has_stamps})
        self.settings = settings
        self.outcomes = Outcomes()
        self.failure: str | None = None
        if own is None:
            beside = source.device if isinstance(source, SoapySource) else None
            self._radio = SoapyTransmitter(settings, beside=beside)
        else:
            self._radio = _borrow(own, settings)
        self._channels = info.channels
        self._mailbox = _Mailbox()
        self._thread: threading.Thread | None = None
        # Each entry of these two is a frame's number, and its value.
        self._powers: deque[tuple[int, float]] = deque(maxlen=_LEVEL_MEMORY_FRAMES)
        self._heard_dbfs: deque[tuple[int, float]] = deque(maxlen=_LEVEL_MEMORY_FRAMES)

    def follow(self, hooks: Hooks, stop: threading.Event, *, onsets: bool) -> None:
        """Begin to obey a run. If the transmitter fails, `failure` says why and `stop` is set."""
        hooks.decision.insert(0, self._hear_decision)
        hooks.beam.append(self.hear)
        if onsets:
            hooks.onset.insert(0, self.hear)
        hooks.frame.append(self._note_level)
        self._thread = threading.Thread(
            target=self._transmit, args=(stop,), name="transmit", daemon=True
        )
        self._thread.start()
        radio = "the receiver's own radio" if self.shares_radio else self.settings.transmitter.uri
        _log.info("On the air, with %s.", radio)

    def hear(self, message: Decision | Beam | Onset) -> None:
        """Pass a message to the transmitter. It never waits."""
        self._mailbox.put(codec.encode(message))

    def _hear_decision(self, decision: Decision) -> None:
        """The first few come before the stream is placed in time, which is worth no warning."""
        starting = decision.start_sample < _PLACING_S * decision.rate_hz
        if not (starting and decision.timing.frame_start_unix_s is None):
            self.hear(decision)

    def _note_level(self, decision: Decision, beam: Beam | None) -> None:
        """Note the level at which the receiver heard this frame's pilot."""
        if beam is None or beam.sinr_db is None or beam.delay_samples is None:
            return
        if decision.occupancy == "idle" and decision.noise_dbfs is not None:
            array_gain_db = 10 * math.log10(self._channels)
            level_dbfs = decision.noise_dbfs + beam.sinr_db - array_gain_db
            self._heard_dbfs.append((decision.frame, level_dbfs))

    def level_dbfs(self) -> float | None:
        """Return the transmitter's level at one of the receiver's inputs, at peak power.

        On one radio this is its leak. It is the median over the latest idle frames.
        """
        powers = dict(self._powers.copy())
        levels_dbfs = [
            level_dbfs - 10 * math.log10(powers[frame])
            for frame, level_dbfs in self._heard_dbfs.copy()
            if frame in powers
        ]
        return statistics.median(levels_dbfs) if levels_dbfs else None

    def finish(self) -> None:
        """End any burst, and send no more."""
        self._mailbox.close()
        if self._thread is not None:
            self._thread.join(_JOIN_S)

    def close(self) -> None:
        self.finish()
        if self._thread is None or not self._thread.is_alive():
            self._radio.close()
        else:
            self._radio.abandon()  # a write hangs in the driver, and closing would crash it

    def _transmit(self, stop: threading.Event) -> None:
        follower = Follower(TransmitController(self._radio.settings), self._radio, Warnings(_log))
        try:
            while True:
                for event in follower.listen(self._mailbox):
                    self.outcomes.add(event)
                    if isinstance(event, Answer) and isinstance(event.answer, Burst):
                        self._powers.append((event.answer.frame, event.answer.power_scale))
        except _ClosedError:
            pass
        except SdrCrError as error:
            self.failure = str(error)
        except BaseException:
            self.failure = "The transmitter stopped on the error above."
            raise
        finally:
            stop.set()


def _own_radio(source: Source, settings: Settings) -> SoapySource | None:
    """Return the source, if its radio is the one that is to transmit."""
    named = settings.transmitter.uri is not None
    if not isinstance(source, SoapySource):
        if not named:
            raise InputError(f"{source.info.name} cannot transmit. Set transmitter.uri to a radio.")
        return None
    return None if named and not source.device.is_named_by(device_args(settings)) else source


def _borrow(source: SoapySource, settings: Settings) -> SoapyTransmitter:
    device, info = source.lend(), source.info
    if not device.call("getNumChannels", TX) or not device.call("getFullDuplex", TX, 0):
        raise InputError(
            f"The {device.far_driver} radio cannot transmit while it receives. Set transmitter.uri "
            "to a second radio."
        )
    radio = SoapyTransmitter(settings, device, info.channels)
    rate_hz = device.call("getSampleRate", RX, 0)
    if not math.isclose(rate_hz, info.rate_hz, rel_tol=1e-6):
        radio.close()
        raise InputError(
            f"Setting the transmitter up changed the receiver's rate to {rate_hz:.9g} Hz. Set "
            "source.rate_hz to a rate that the radio has in both directions."
        )
    return radio
