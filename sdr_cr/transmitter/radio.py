"""A SoapySDR transmitter that sends finite bursts, and nothing between them."""

import contextlib
import logging
import math
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sdr_cr.config import Settings, override
from sdr_cr.errors import InputError, RunError
from sdr_cr.notices import Warnings
from sdr_cr.soapy import boards, drivers
from sdr_cr.soapy.device import Device, Stream
from sdr_cr.soapy.library import (
    END_BURST,
    HAS_TIME,
    NOT_SUPPORTED,
    TIME_ERROR,
    TIMEOUT,
    TX,
    UNDERFLOW,
    error_name,
    parse_args,
)
from sdr_cr.soapy.tuning import GAIN_TOLERANCE_DB, Tuning, tune
from sdr_cr.transmitter import buffering
from sdr_cr.transmitter.burst import Burst

_log = logging.getLogger(__name__)

_MIN_WRITE_WAIT_S = 1e-3  # the bladeRF counts in milliseconds, and takes 0 to mean for ever
_WRITE_WAIT_S = 0.2
_CLOCK_TESTS_S = (0.02, 0.5)  # the second is for a clock that is updated only now and then
_CLOCK_SPEED_RATIO = 1.02  # far over any crystal's error, so only a driver's mistake exceeds it
_CLOCK_READ_S = 5e-4
_CLOCK_PAUSE_S = 2e-5  # between two readings of the host's own clocks
_CLOCK_READS = 3
_CLOCK_MEMORY_S = 0.25  # two crystals drift apart by only microseconds in this time
_SILENT_GAIN_DB = 0.0  # of a USRP's channel that sends only zeros: its lowest
_MAX_EVENTS = 16


class _ClockReading(NamedTuple):
    monotonic_s: float
    ahead_ns: int  # the radio's clock less the host's monotonic one


class SoapyTransmitter:
    """Channel 0 of `transmitter.uri`. Bursts are timed by the radio if its clock runs.

    An open `device` takes the place of `transmitter.uri`. It stays its owner's to close, and its
    references and clock are left as they are, since a receiver may be counting on them. That
    receiver has `receive_channels` channels. Without `device`, `beside` is any radio that this
    process receives on, which `transmitter.uri` must not open.

    `settings` holds what the radio can really keep to, and is what its controller must be given.
    """

    def __init__(
        self,
        settings: Settings,
        device: Device | None = None,
        receive_channels: int = 0,
        *,
        beside: Device | None = None,
    ) -> None:
        channels = 1
        if device is not None:
            channels = drivers.transmit_channels(
                device.far_driver, device.hardware, receive_channels
            )
        wanted = _tuning(settings, channels, borrowed=device is not None)
        stream_args = parse_args(settings.transmitter.stream_args, "transmitter.stream_args")
        self._warnings = Warnings(_log)
        self._active = self._in_burst = False
        self._end_ns: int | None = None  # the stamp for the zero that ends this burst, if any
        self._free_s = -math.inf  # monotonic: when the radio's queue runs out
        self._to_monotonic_s = time.monotonic() - time.time()
        self._readings: deque[_ClockReading] = deque()
        self._stream: Stream | None = None
        self._owns_device = device is None
        self._device = device or Device(
            boards.with_references(
                device_args(settings), "transmitter", wanted.clock_source, wanted.time_source
            ),
            beside,
        )
        try:
            tuned = tune(self._device, TX, wanted)
            if tuned["gains_db"][0] > (settings.transmitter.gain_db or 0) + GAIN_TOLERANCE_DB:
                raise InputError(
                    f"The radio took a gain of {tuned['gains_db'][0]:g} dB, over "
                    "transmitter.gain_db. Choose one in its range, and add backoff_db."
                )
            self.rate_hz: float = tuned["rate_hz"]
            self.settings = override(settings, {"source.rate_hz": self.rate_hz})
            self._stream = Stream(self._device, TX, channels, stream_args)
            self._buffers = buffering.buffers_of(
                self._device.far_driver,
                self._stream.mtu_samples,
                self._device.has_clock,
                stream_args.get("WIRE", "sc16"),
            )
            buffering.check(self._buffers, self.settings)
            self._pace = buffering.pace(self._buffers, self.settings)
            self.settings = buffering.keepable(self._buffers, self.settings)
            self._buffer = np.zeros((channels, self._pace.write_samples), np.complex64)
            self._stream.attach(self._buffer)
            # A receiver's stamps show that its radio has a clock, which may start only with them.
            # The controller sends nothing while that clock disagrees with the stamps.
            self._timed = device is not None and settings.transmitter.shared_clock
            # A LimeSDR's first stream starts both directions, so its receiver must go first.
            if not (self._timed and self._buffers.clock_packet_samples):
                self._activate()
                self._timed |= self._clock_runs()
            if settings.transmitter.shared_clock and not self._timed:
                raise InputError(
                    "transmitter.shared_clock is set, but this radio has no running clock. "
                    "Remove the setting."
                )
        except BaseException:
            self.close()
            raise

    def now(self) -> tuple[float, int | None]:
        """Return the host's Unix time, and the radio's time at that moment or just before it.

        `send` goes by this reading, so a later step of the host's clock cannot move a burst.
        """
        self._activate()
        readings = self._readings
        stale = not readings or time.monotonic() - readings[-1].monotonic_s > _CLOCK_MEMORY_S
        # Only a new reading is sure to count the packet that the decision was made from.
        if stale or self._buffers.clock_packet_samples:
            self.read_clock()
        for _ in range(_CLOCK_READS):
            monotonic_s, now_s = time.monotonic(), time.time()  # a pause in between errs early
            if time.monotonic() - monotonic_s < _CLOCK_PAUSE_S:
                break
        self._to_monotonic_s = monotonic_s - now_s
        if not readings:
            return now_s, None
        # Each reading is old by the time that its answer took, so the one furthest ahead is best.
        return now_s, round(monotonic_s * 1e9) + max(reading.ahead_ns for reading in readings)

    def read_clock(self) -> None:
        """Compare the radio's clock with the host's. Between bursts, that keeps `now` quick."""
        readings = self._readings
        for _ in range(_CLOCK_READS if self._timed else 0):
            before_s, device_ns, after_s = self._bracketed_time()
            device_ns += round(1e9 * self._buffers.clock_packet_samples / self.rate_hz)
            readings.append(_ClockReading(after_s, device_ns - round(after_s * 1e9)))
            while after_s - readings[0].monotonic_s > _CLOCK_MEMORY_S:
                readings.popleft()
            if after_s - before_s < _CLOCK_READ_S or len(readings) >= _CLOCK_READS:
                break

    def send(self, burst: Burst, watch: Callable[[], None] | None = None) -> int:
        """Send as much of a burst as can end in time, and return how many samples that was.

        `watch` is called just before each write, to pass on any onset. It must not wait.
        """
        progress, pace = burst._progress, self._pace
        start_s = due_s = burst.start_unix_s + self._to_monotonic_s
        end_s = due_s + burst.sample_count / self.rate_hz  # a Unix time is too coarse for a sample
        time_ns = start_ns = burst.device_time_ns if self._timed else None
        keeps_time = start_ns is not None and self._buffers.drops_late
        if time_ns is None:
            _sleep_until(due_s)
            due_s = max(due_s, self._free_s)
        progress.slip_s = due_s - start_s
        # A write into a part-filled buffer gives the whole buffer its own stamp, or none.
        stamps_end = self._buffers.stamp_each and self._buffers.whole
        self._end_ns = time_ns if stamps_end else None
        sent = 0
        try:
            while sent < progress.audible(burst.sample_count):
                # The queue is first filled in good time, since a late start loses the whole burst.
                filling = sent / self.rate_hz < pace.ahead_s
                _sleep_until(due_s - (buffering.RELAXED_AHEAD_S if filling else pace.ahead_s))
                if watch is not None:
                    watch()
                wanted = min(progress.audible(burst.sample_count) - sent, pace.write_samples)
                if wanted <= 0:
                    break
                burst._render(sent, self._buffer[0, :wanted])
                now_s = time.monotonic()
                if sent == 0 and time_ns is not None and now_s > due_s:
                    break
                room = round((end_s - max(due_s, now_s)) * self.rate_hz)
                if room <= 0:
                    break
                # Most radios send late samples late, so what would overrun is cut.
                count = wanted if keeps_time else min(wanted, room)
                if not (count := self._write(count, time_ns, end_s - now_s)):
                    break
                if not keeps_time:
                    progress.slip_s += max(time.monotonic() - due_s, 0.0)
                headless = keeps_time and sent == 0 and time.monotonic() > due_s
                progress.taken = sent = sent + count
                due_s, time_ns = start_s + progress.slip_s + sent / self.rate_hz, None
                if start_ns is not None and self._buffers.stamp_each:
                    time_ns = start_ns + round(sent * 1e9 / self.rate_hz)
                self._end_ns = time_ns if stamps_end else None
                if headless:
                    break  # the pilot may have been dropped, and the rest would pass for a primary
                if self._buffers.ignores_end and count < pace.write_samples:
                    break  # zeros have filled the buffer, so nothing can follow without a gap
        finally:
            progress.finished = True
            self._end_burst()
        if sent:
            self._free_s = due_s + self._buffers.padding_samples(sent) / self.rate_hz
        self._read_events()
        return sent

    def close(self) -> None:
        try:
            if self._stream is not None:
                with contextlib.suppress(RunError):
                    self._end_burst()
                self._stream.close()
        finally:
            if self._owns_device:
                self._device.close()

    def abandon(self) -> None:
        """Never call the driver again, as when a call into it hangs."""
        self._device.abandon()

    def _activate(self) -> None:
        if not self._active and self._stream is not None:
            self._stream.activate()
            self._active = True

    def _clock_runs(self) -> bool:
        """Whether the radio has a clock that runs. One that runs at the wrong speed is refused."""
        if not self._device.has_clock or self._buffers.clock_packet_samples:
            return False
        for test_s in _CLOCK_TESTS_S:
            first_s, before_ns, started_s = self._bracketed_time()
            time.sleep(test_s)
            ended_s, after_ns, last_s = self._bracketed_time()
            radio_s = (after_ns - before_ns) / 1e9
            if radio_s <= 0:
                return False
            least_s, most_s = ended_s - started_s, last_s - first_s
            if least_s / _CLOCK_SPEED_RATIO < radio_s < most_s * _CLOCK_SPEED_RATIO:
                return True
        raise InputError(
            f"The radio's clock runs at {radio_s / most_s:.2f} times the true speed, so it cannot "
            f"keep a burst inside its frame. Update its driver, or try source.rate_hz = "
            f"{self.rate_hz * most_s / radio_s:.2g}, the rate that its clock seems to count at."
        )

    def _bracketed_time(self) -> tuple[float, int, float]:
        """Return the radio's time, between the monotonic times just before and after."""
        return time.monotonic(), self._device.time_ns(), time.monotonic()

    def _write(self, count: int, time_ns: int | None, left_s: float) -> int:
        assert self._stream is not None
        length = count
        if steps := self._buffers.rounding_steps:
            # Round towards zero first, or a faint burst would go out over its power.
            parts = self._buffer[0, :count].view(np.float32)
            np.divide(np.trunc(parts * steps), steps, out=parts)
        if self._buffers.ignores_end:
            # A part of a buffer would wait in the driver, and go out with some later burst.
            length = self._buffers.samples
            self._buffer[0, count:] = 0
        else:
            self._in_burst = True
        wait_us = round(min(max(left_s, _MIN_WRITE_WAIT_S), _WRITE_WAIT_S) * 1e6)
        code = self._stream.write(length, 0 if time_ns is None else HAS_TIME, time_ns or 0, wait_us)
        if self._buffers.ignores_end and 0 < code < length:
            raise RunError(
                f"The radio took {code:,} samples of a buffer of {length:,}, and would send them "
                "at an unknown time. Attach it to this host, or use another radio."
            )
        return min(self._taken(code), count)

    def _taken(self, code: int) -> int:
        """Return how many samples a write took, and tell of one that took none."""
        if code > 0:
            return code
        if code not in (0, TIMEOUT, TIME_ERROR, UNDERFLOW):
            raise RunError(
                f"A write to the transmitter failed with {error_name(code)}. Check its cable."
            )
        self._warnings.warn(
            "A burst was cut short: the radio gave %s.", error_name(code or TIMEOUT)
        )
        return 0

    def _end_burst(self) -> None:
        """End with a zero, since a converter may hold its last sample."""
        if self._in_burst and self._stream is not None and self._device.handle is not None:
            self._buffer[0, 0] = 0
            flags = END_BURST if self._end_ns is None else END_BURST | HAS_TIME
            code = self._stream.write(1, flags, self._end_ns or 0, round(_WRITE_WAIT_S * 1e6))
            self._in_burst = False
            self._taken(code)  # a burst shorter than a buffer goes out, or fails, only now

    def _read_events(self) -> None:
        assert self._stream is not None
        for _ in range(_MAX_EVENTS):
            if (code := self._stream.status()) in (TIMEOUT, NOT_SUPPORTED):
                return
            if code and not (code == UNDERFLOW and self._buffers.false_underflows):
                self._warnings.warn(
                    "The transmitter reports %s. Raise transmitter.lead_s, frame.guard_s and any "
                    "transmitter.reaction_s, or lower the rate.",
                    error_name(code),
                )


def _tuning(settings: Settings, channels: int, *, borrowed: bool) -> Tuning:
    source, transmitter = settings.source, settings.transmitter
    needed = {
        "transmitter.uri": transmitter.uri,
        "transmitter.gain_db": transmitter.gain_db,
        "source.frequency_hz": source.frequency_hz,
        "source.rate_hz": source.rate_hz,
    }
    if borrowed:
        del needed["transmitter.uri"]
    if missing := [key for key, value in needed.items() if value is None]:
        raise InputError(f"A transmitter takes no defaults. Set {', '.join(missing)}.")
    assert transmitter.gain_db is not None
    return Tuning(
        channels=channels,
        rate_hz=source.rate_hz,
        frequency_hz=source.frequency_hz,
        gain_db=[transmitter.gain_db] + [_SILENT_GAIN_DB] * (channels - 1),
        antenna=transmitter.antenna,
        lo_offset_hz=transmitter.lo_offset_hz,
        clock_source=None if borrowed else transmitter.clock_source,
        time_source=None if borrowed else transmitter.time_source,
    )


def device_args(settings: Settings) -> dict[str, str]:
    uri = settings.transmitter.uri or ""
    scheme, _, args = uri.partition(":")
    if scheme != "soapy":
        raise InputError(f"transmitter.uri = {uri!r} is no radio. Write soapy:ARGS.")
    return drivers.device_args(args)


def _sleep_until(monotonic_s: float) -> None:
    if (left_s := monotonic_s - time.monotonic()) > 0:
        time.sleep(left_s)
