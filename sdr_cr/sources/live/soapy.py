"""A SoapySDR radio as a source."""

import dataclasses
import logging
import time

import numpy as np

from sdr_cr.config.radio import SourceSettings
from sdr_cr.errors import RunError
from sdr_cr.notices import Warnings
from sdr_cr.soapy import boards, drivers
from sdr_cr.soapy.device import Device
from sdr_cr.soapy.library import (
    CORRUPTION,
    END_ABRUPT,
    HAS_TIME,
    OVERFLOW,
    STREAM_ERROR,
    TIME_ERROR,
    TIMEOUT,
    error_name,
)
from sdr_cr.sources.base import Block, SourceInfo
from sdr_cr.sources.live.reopening import Reopening
from sdr_cr.sources.live.soapy_radio import Radio
from sdr_cr.sources.live.support import WAIT_S, block_samples
from sdr_cr.sources.live.timeline import Pace, Stamps

_log = logging.getLogger(__name__)

_TIMEOUT_US = round(WAIT_S * 1e6)
_PAUSE_S = 0.001  # after a failed read, since some drivers fail without waiting
_ROW_PADDING = 24  # keeps the channels out of each other's cache sets
_BALANCE_SAMPLES = 64
_IMBALANCE_DB = 15.0
_STAMPLESS_S = 1.0


class SoapySource:
    """Reads all channels as one stream. No block spans a loss."""

    def __init__(self, args: str, settings: SourceSettings) -> None:
        self._args, self._settings = drivers.device_args(args), settings
        self._warnings = Warnings(_log)
        self._radio = radio = Radio(self._args, settings)
        self._info = SourceInfo(
            name=f"soapy:{args}",
            rate_hz=radio.tuned["rate_hz"],
            channels=radio.channels,
            frequency_hz=radio.tuned["frequency_hz"],
            # More channels, or more boards, have several oscillators.
            keeps_phases=radio.channels <= 2 and boards.count(self._args) == 1,
            radio=radio.tuned,
            versions=radio.device.versions,
        )
        if not radio.promises_stamps:
            self._do_without_stamps()
        self._capacity = block_samples(self._info.rate_hz, radio.channels)
        self._rows = np.zeros((radio.channels, self._capacity + _ROW_PADDING), np.complex64)
        self._samples = np.zeros((self._capacity, radio.channels), np.complex64)
        self._nothing = self._samples[:0]
        self._pace = Pace(self._info.rate_hz, time.monotonic())
        self._stamps = Stamps(self._info.rate_hz, usable=False)
        self._held: tuple[Block, int, int] | None = None  # read past a loss: its place in `_rows`
        self._reopening: Reopening | None = None
        self._streaming = self._delivered = self._balance_checked = False
        self._broken = self._reopened = self._retuned = False  # to tell with the next samples
        self._first_sample_s: float | None = None  # of this opening
        self._silent_since_s: float | None = None
        self._unsettled = 0
        self._lent = False
        self._overflowed = False  # and no samples have come since

    @property
    def info(self) -> SourceInfo:
        return self._info

    @property
    def device(self) -> Device:
        """The open radio. It is another object after each reopening."""
        return self._radio.device

    @property
    def has_stamps(self) -> bool:
        return self._radio.promises_stamps

    def lend(self) -> Device:
        """Return the radio for a transmitter to use too. A failure then ends the run."""
        self._lent = True
        return self._radio.device

    def read(self, wanted_samples: int) -> Block:
        if self._held is not None:
            held, self._held = self._held, None
            return self._filled(*held)
        if not self._streaming and not self._start():
            return Block(self._nothing)
        stream = self._radio.stream
        wanted = min(max(wanted_samples, 1), self._capacity)
        block, filled = Block(self._nothing), 0
        deadline_s = time.monotonic() + WAIT_S
        while filled < wanted:
            asked = min(self._unsettled, self._capacity) or wanted - filled
            count = stream.read(filled, asked, _TIMEOUT_US)
            now_s = time.monotonic()
            if not 0 < count <= asked:
                self._on_failure(count, now_s)
                break
            self._silent_since_s, self._overflowed = None, False
            if self._first_sample_s is None:
                self._first_sample_s = now_s
            if self._unsettled:
                self._unsettled -= count
            else:
                piece = self._account(count, now_s)
                if not filled:
                    block = piece
                elif piece.gap or piece.lost_samples:
                    self._held = piece, filled, count
                    break
                filled += count
            if now_s > deadline_s:
                break
        return self._filled(block, 0, filled)

    def close(self) -> None:
        if self._reopening is not None:
            self._reopening.cancel()
        else:
            self._radio.close()

    def _start(self) -> bool:
        if self._reopening is None:
            self._pace = Pace(self._info.rate_hz, self._radio.start())
        elif not self._resume(self._reopening):
            return False
        radio = self._radio
        radio.stream.attach(self._rows)
        self._stamps = Stamps(self._info.rate_hz, usable=radio.quirks.stamps is not False)
        self._unsettled = round(radio.quirks.settle_s * self._info.rate_hz)
        self._first_sample_s = self._silent_since_s = None
        self._streaming = True
        return True

    def _resume(self, reopening: Reopening) -> bool:
        if (radio := reopening.take(WAIT_S)) is None:
            return False
        self._radio, self._reopening = radio, None
        if (radio.tuned["rate_hz"], radio.channels) != (self._info.rate_hz, self._info.channels):
            raise RunError(
                "The radio came back with another rate or channel count. "
                "Set source.rate_hz and source.channels, and start again."
            )
        try:
            radio.start()
        except RunError as error:
            self._warnings.warn("%s Still trying.", error)
            self._reopening = Reopening(radio, self._args, self._settings)
            return False
        _log.info("The radio is open again.")
        self._broken = self._reopened = True
        if radio.tuned != self._info.radio:
            self._retuned = True
            frequency_hz = radio.tuned["frequency_hz"]
            self._info = dataclasses.replace(
                self._info, radio=radio.tuned, frequency_hz=frequency_hz
            )
        return True

    def _on_failure(self, code: int, now_s: float) -> None:
        radio = self._radio
        unreadable = code == STREAM_ERROR and radio.quirks.hangs_on_failure
        if code in (OVERFLOW, CORRUPTION):
            self._broken = self._overflowed = True
            self._warnings.warn(
                "The radio reports %s: samples were lost (%s). Lower the rate or the host's load.",
                error_name(code),
                ", ".join(" ".join(item) for item in self._info.versions.items()),
            )
        elif code in (STREAM_ERROR, TIME_ERROR) and radio.lead_s and self._first_sample_s is None:
            if radio.start_later():
                unreadable = False  # it answers, so the error was only the late start
        elif code == STREAM_ERROR and self._overflowed and radio.lead_s and not unreadable:
            # After an overflow libuhd restarts at a set time, which a host that still lags misses.
            self._broken, self._overflowed = True, False
            radio.restart()
        elif code not in (0, TIMEOUT):
            self._broken = True
            self._warnings.warn("A read from the radio failed with %s.", error_name(code))
        if code != OVERFLOW:
            time.sleep(_PAUSE_S)
        lead_s = radio.lead_s if self._first_sample_s is None else 0.0
        if unreadable:
            self._reopen("The link to the radio has failed.")
        elif self._silent_since_s is None:
            self._silent_since_s = now_s
        elif now_s - self._silent_since_s > self._settings.timeout_s + lead_s:
            self._reopen(f"The radio has sent no samples for {self._settings.timeout_s:g} s.")

    def _reopen(self, reason: str) -> None:
        if self._lent:
            raise RunError(f"{reason} Check its cable and its power, and start again.")
        self._warnings.warn(f"{reason} Opening it again.")
        self._streaming = False
        self._reopening = Reopening(self._radio, self._args, self._settings)

    def _account(self, count: int, now_s: float) -> Block:
        """Return an empty block that tells what came before the `count` samples just read."""
        stream, stamps, pace = self._radio.stream, self._stamps, self._pace
        flags, piece = stream.flags.value, Block(self._nothing)
        broken, self._broken = self._broken and self._delivered, bool(flags & END_ABRUPT)
        lost: int | None = 0
        if stamps.usable and flags & HAS_TIME:
            measurable = stamps.confirmed
            lost = stamps.check(stream.time_ns.value, pace, now_s)
            if broken and not lost and not measurable:
                lost = None
            if not stamps.usable:
                self._warnings.once("The radio's timestamps make no sense, and are ignored.")
                self._do_without_stamps()
            elif lost:
                self._warnings.warn("The radio's timestamps show %d lost samples.", lost)
        elif broken:
            stamps.forget()
            lost = None
        elif not stamps.confirmed and now_s - (self._first_sample_s or now_s) > _STAMPLESS_S:
            self._do_without_stamps()
        piece.lost_samples = pace.estimate_loss(count, now_s) if lost is None else lost
        piece.gap = lost is None or (broken and not lost)
        if shortfall := pace.advance(count + (lost or 0), now_s):
            self._warnings.warn(
                "The radio's samples fall %.0f ms short of the clock: some were lost unseen, or "
                "this host is too slow. Lower the rate.",
                1e3 * shortfall / self._info.rate_hz,
            )
            if not stamps.confirmed:
                piece.lost_samples, piece.gap = piece.lost_samples + shortfall, True
        piece.device_time_ns = stamps.next_ns()
        stamps.advance(count)
        piece.reopened, piece.retuned = self._reopened, self._retuned
        if piece.retuned:
            piece.frequency_hz = self._info.frequency_hz
        self._reopened, self._retuned, self._delivered = False, False, True
        return piece

    def _filled(self, block: Block, offset: int, count: int) -> Block:
        block.samples = samples = self._samples[:count]
        for channel, row in enumerate(self._rows):  # several times faster than one transpose
            samples[:, channel] = row[offset : offset + count]
        if not self._balance_checked and count >= _BALANCE_SAMPLES:
            self._check_balance(block)
        return block

    def _check_balance(self, block: Block) -> None:
        self._balance_checked = True
        with np.errstate(all="ignore"):
            powers = block.samples.var(axis=0)
            weak = np.flatnonzero(powers < powers.max() * 10 ** (-_IMBALANCE_DB / 10))
        for channel in weak:
            _log.warning(
                "Channel %d is over %g dB weaker than the strongest. Check its cable, "
                "source.antenna and source.gain_db.",
                *(channel, _IMBALANCE_DB),
            )

    def _do_without_stamps(self) -> None:
        if self._info.loss_visible and not self._radio.quirks.reports_overflow:
            self._info = dataclasses.replace(self._info, loss_visible=False)
            _log.warning(
                "Lost samples cannot be seen: the %s driver gives no usable timestamps here, and "
                "may not report an overflow.",
                self._radio.device.driver,
            )
