"""A SoapySDR transmitter that sends finite bursts, and nothing between them."""

import logging
import math
import time

import numpy as np

from sdr_cr.config import Settings
from sdr_cr.errors import InputError, RunError
from sdr_cr.notices import Warnings
from sdr_cr.soapy import drivers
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
from sdr_cr.transmitter.burst import Burst

_log = logging.getLogger(__name__)

_AHEAD_S = 0.05  # the most that is queued in the radio, and so goes out after a stop
_WRITE_WAIT_S = 0.2
_MAX_CHUNK_SAMPLES = 1 << 20
_CLOCK_TEST_S = 0.02
_CLOCK_READ_S = 5e-4
_CLOCK_READS = 3
_MAX_EVENTS = 16


class SoapyTransmitter:
    """Channel 0 of `transmitter.uri`. Bursts are timed by the radio if its clock runs."""

    def __init__(self, settings: Settings) -> None:
        args, wanted = _request(settings)
        stream_args = parse_args(settings.transmitter.stream_args, "transmitter.stream_args")
        self._warnings = Warnings(_log)
        self._in_burst = False
        self._free_s = -math.inf  # monotonic: when the radio's queue runs out
        self._stream: Stream | None = None
        self._device = Device(args)
        try:
            tuned = tune(self._device, TX, wanted)
            if tuned["gains_db"][0] > (settings.transmitter.gain_db or 0) + GAIN_TOLERANCE_DB:
                raise InputError(
                    f"The radio took a gain of {tuned['gains_db'][0]:g} dB, over "
                    "transmitter.gain_db. Choose one in its range, and add backoff_db."
                )
            self.rate_hz: float = tuned["rate_hz"]
            self._stream = Stream(self._device, TX, 1, stream_args)
            self._chunk = min(max(self._stream.mtu_samples, 1), _MAX_CHUNK_SAMPLES)
            self._buffer = np.zeros((1, self._chunk), np.complex64)
            self._stream.attach(self._buffer)
            self._stream.activate()
            self._timed = self._clock_runs()
            if settings.transmitter.shared_clock and not self._timed:
                raise InputError(
                    "transmitter.shared_clock is set, but this radio has no running clock. "
                    "Remove the setting."
                )
        except BaseException:
            self.close()
            raise

    def now(self) -> tuple[float, int | None]:
        """Return the host's Unix time and, read just before it, the radio's."""
        if not self._timed:
            return time.time(), None
        for _ in range(_CLOCK_READS):
            before_s, device_ns, now_s = time.time(), self._device.time_ns(), time.time()
            if now_s - before_s < _CLOCK_READ_S:
                break
        return now_s, device_ns

    def send(self, burst: Burst) -> int:
        """Send as much of a burst as can end in time, and return how many samples that was."""
        to_monotonic_s = time.monotonic() - time.time()  # a pause in between errs early
        due_s = burst.start_unix_s + to_monotonic_s
        end_s = due_s + burst.sample_count / self.rate_hz  # a Unix time is too coarse for a sample
        time_ns = burst.device_time_ns if self._timed else None
        if time_ns is None:
            _sleep_until(due_s)
            due_s = max(due_s, self._free_s)
        sent = 0
        try:
            while sent < burst.sample_count:
                _sleep_until(due_s - _AHEAD_S)
                samples = burst.samples(sent, sent + self._chunk)
                self._buffer[0, : len(samples)] = samples
                now_s = time.monotonic()
                if time_ns is not None and now_s > due_s:
                    break
                # Samples that reach the radio late go out late: what would overrun is cut.
                room = round((end_s - max(due_s, now_s)) * self.rate_hz)
                if room <= 0:
                    break
                if not (count := self._write(min(len(samples), room), time_ns, end_s - now_s)):
                    break
                due_s = max(due_s, time.monotonic()) + count / self.rate_hz
                sent, time_ns = sent + count, None
        finally:
            self._end_burst()
        if sent:
            # A radio with no clock may fill its last buffer up with zeros, which take time too.
            self._free_s = due_s + (self._chunk - sent % self._chunk) / self.rate_hz
        self._read_events()
        return sent

    def close(self) -> None:
        try:
            if self._stream is not None:
                self._end_burst()
                self._stream.close()
        finally:
            self._device.close()

    def _clock_runs(self) -> bool:
        if not self._device.has_clock:
            return False
        before_ns = self._device.time_ns()
        time.sleep(_CLOCK_TEST_S)
        return self._device.time_ns() - before_ns > _CLOCK_TEST_S / 2 * 1e9

    def _write(self, count: int, time_ns: int | None, left_s: float) -> int:
        assert self._stream is not None
        self._in_burst = True
        flags, wait_us = 0 if time_ns is None else HAS_TIME, round(min(left_s, _WRITE_WAIT_S) * 1e6)
        code = self._stream.write(count, flags, time_ns or 0, wait_us)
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
        if self._in_burst and self._stream is not None:
            self._buffer[0, 0] = 0
            self._stream.write(1, END_BURST, 0, round(_WRITE_WAIT_S * 1e6))
            self._in_burst = False

    def _read_events(self) -> None:
        assert self._stream is not None
        for _ in range(_MAX_EVENTS):
            if (code := self._stream.status()) in (TIMEOUT, NOT_SUPPORTED):
                return
            if code:
                self._warnings.warn(
                    "The transmitter reports %s. Raise transmitter.lead_s and frame.guard_s, or "
                    "lower the rate.",
                    error_name(code),
                )


def _request(settings: Settings) -> tuple[dict[str, str], Tuning]:
    source, transmitter = settings.source, settings.transmitter
    needed = {
        "transmitter.uri": transmitter.uri,
        "transmitter.gain_db": transmitter.gain_db,
        "source.frequency_hz": source.frequency_hz,
        "source.rate_hz": source.rate_hz,
    }
    if missing := [key for key, value in needed.items() if value is None]:
        raise InputError(f"A transmitter takes no defaults. Set {', '.join(missing)}.")
    scheme, _, args = (transmitter.uri or "").partition(":")
    if scheme != "soapy":
        raise InputError(f"transmitter.uri = {transmitter.uri!r} is no radio. Write soapy:ARGS.")
    return drivers.device_args(args), Tuning(
        channels=1,
        rate_hz=source.rate_hz,
        frequency_hz=source.frequency_hz,
        gain_db=transmitter.gain_db,
        antenna=transmitter.antenna,
        lo_offset_hz=transmitter.lo_offset_hz,
        clock_source=transmitter.clock_source,
        time_source=transmitter.time_source,
    )


def _sleep_until(monotonic_s: float) -> None:
    if (left_s := monotonic_s - time.monotonic()) > 0:
        time.sleep(left_s)
