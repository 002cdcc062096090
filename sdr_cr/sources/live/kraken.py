"""A KrakenSDR's data port as a source. Only calibrated antenna data is ever passed on."""

import dataclasses
import logging
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from sdr_cr.arrays import empty_samples
from sdr_cr.config.radio import SourceSettings
from sdr_cr.errors import InputError, RunError
from sdr_cr.notices import Warnings
from sdr_cr.sources.base import Block, SourceInfo
from sdr_cr.sources.kraken_frame import KrakenHeader, parse_payload
from sdr_cr.sources.live.kraken_link import Link, resolve
from sdr_cr.sources.live.support import WAIT_S, block_samples

_log = logging.getLogger(__name__)

_CALIBRATION_WAIT_S = 60.0
_QUEUED_FRAMES = 8  # more than the DAQ can hold back
_AWAY_S = 0.25  # frames that wait longer than this for the first read are old
_LATE_FRAME_S = 0.25  # how long past its time a frame is waited for on closing
_COUNTER = 1 << 32
_MEND = "Check the address, out_data_iface_type = eth in the DAQ, and that no other client is on."


class KrakenSource:
    """Opening reads up to the first antenna frame, since only that tells the rate."""

    def __init__(self, address: str, settings: SourceSettings) -> None:
        self._name, self._timeout_s = f"kraken:{address}", settings.timeout_s
        self._address = resolve(address)
        self._warnings = Warnings(_log)
        self._link = Link(self._address)
        try:
            header = self._first_header()
            _check_settings(header, settings)
        except BaseException:
            self._link.close()
            raise
        self._info = SourceInfo(
            name=self._name,
            rate_hz=float(header.rate_hz),
            channels=header.channels,
            frequency_hz=float(header.frequency_hz),
            radio=_radio(header),
            versions={"Heimdall header": str(header.version)},
        )
        self._frame_s = header.samples / header.rate_hz
        self._capacity = block_samples(header.rate_hz, header.channels)
        self._nothing = empty_samples(0, header.channels, np.dtype(np.complex64))
        self._last: tuple[KrakenHeader, float] | None = None  # the last used, and when it came
        self._block_step: int | None = None  # the fewest ADC buffers that a frame has taken
        self._broken = self._reopened = False
        self._blocks = self._unpack(header)
        self._opened_s: float | None = time.monotonic()  # until the first read

    @property
    def info(self) -> SourceInfo:
        return self._info

    def read(self, wanted_samples: int) -> Block:
        if self._opened_s is not None and time.monotonic() - self._opened_s > _AWAY_S:
            self._blocks = iter(())  # as after compiling the kernels, which takes seconds
            self._link.expect_old_frames()
            self._link.heard_s = time.monotonic()  # the silence was not the DAQ's
        self._opened_s = None
        block = next(self._blocks, None)
        if block is None and (header := self._receive()) is not None:
            self._blocks = self._unpack(header)
            block = next(self._blocks, None)
        return block or Block(self._nothing)

    def close(self) -> None:
        self._link.close(self._frame_s + _LATE_FRAME_S)

    def _first_header(self) -> KrakenHeader:
        deadline_s = time.monotonic() + _CALIBRATION_WAIT_S
        while time.monotonic() < deadline_s:
            try:
                # Nothing is left asked for, since the command may yet end without closing.
                header = self._link.receive(WAIT_S, ask_ahead=False)
            except OSError as error:
                raise RunError(f"Cannot read {self._name}: {error.strerror}. {_MEND}") from None
            if header is not None and header.is_antenna_data:
                return header
            if header is not None:
                self._warnings.once("The Kraken is calibrating. Waiting for antenna data.")
            elif time.monotonic() - self._link.heard_s > self._timeout_s:
                raise RunError(
                    f"{self._name} sent nothing in source.timeout_s = {self._timeout_s:g}. {_MEND}"
                )
        raise RunError(
            f"{self._name} was still calibrating after {_CALIBRATION_WAIT_S:g} s. "
            "Check the DAQ's log."
        )

    def _receive(self) -> KrakenHeader | None:
        try:
            header = self._link.receive(WAIT_S)
            silent_s = time.monotonic() - self._link.heard_s
            if header is not None or silent_s < self._timeout_s + self._frame_s:
                return header
            self._warnings.warn("The Kraken has fallen silent. Connecting again.")
        except OSError as error:
            self._warnings.warn("The Kraken's link failed: %s. Connecting again.", error.strerror)
            time.sleep(WAIT_S)
        except InputError as error:
            self._warnings.warn("%s Connecting again.", error)
            time.sleep(WAIT_S)
        self._link.close()
        self._link = Link(self._address)
        self._broken = self._reopened = True
        return None

    def _unpack(self, header: KrakenHeader) -> Iterator[Block]:
        if not header.usable:
            self._warnings.warn("The Kraken is calibrating or out of sync; nothing is sensed.")
            self._broken = True
            return
        if (header.rate_hz, header.channels) != (self._info.rate_hz, self._info.channels):
            raise RunError(
                f"The Kraken changed to {header.channels} channels at {header.rate_hz} Hz. "
                "Start again."
            )
        if header.overdrive_flags:
            self._warnings.warn("The Kraken's converters are clipping. Lower its gain.")
        block = self._first_block(header)
        for start in range(0, header.samples, self._capacity):
            block.samples = parse_payload(header, self._link.payload, start, start + self._capacity)
            yield block
            block = Block(self._nothing)

    def _first_block(self, header: KrakenHeader) -> Block:
        """Return an empty block that tells what happened since the last frame that was used."""
        block = Block(self._nothing, reopened=self._reopened)
        if (radio := _radio(header)) != self._info.radio:
            _log.warning("The Kraken's frequency or gain changed.")
            block.retuned = True
            frequency_hz = block.frequency_hz = float(header.frequency_hz)
            self._info = dataclasses.replace(self._info, radio=radio, frequency_hz=frequency_hz)
        now_s = time.monotonic()
        if self._last is not None and (self._broken or self._skipped(self._last[0], header)):
            last, last_s = self._last
            most_s = now_s - last_s + _QUEUED_FRAMES * self._frame_s + self._timeout_s
            apart_s = min((header.time_ms - last.time_ms) / 1e3, most_s)
            block.gap = True
            block.lost_samples = max(round(apart_s * header.rate_hz) - header.samples, 0)
        self._last, self._broken, self._reopened = (header, now_s), False, False
        return block

    def _skipped(self, last: KrakenHeader, header: KrakenHeader) -> bool:
        if (header.frame_index - last.frame_index) % _COUNTER == 1:
            # A drop ahead of the decimator shows only in the count of ADC buffers.
            step = max((header.block_index - last.block_index) % _COUNTER, 1)
            self._block_step = min(step, self._block_step or step)
            if step == self._block_step:
                return False
        self._warnings.warn("The Kraken dropped samples. Decimate more, or use a faster link.")
        return True


def _radio(header: KrakenHeader) -> dict[str, Any]:
    return {
        "driver": "kraken",
        "hardware": header.hardware_id,
        "serial": str(header.unit_id),
        "frequency_hz": float(header.frequency_hz),
        "rate_hz": float(header.rate_hz),
        "gains_db": list(header.gains_db),
    }


def _check_settings(header: KrakenHeader, settings: SourceSettings) -> None:
    for key, asked, actual in (
        ("rate_hz", settings.rate_hz, header.rate_hz),
        ("channels", settings.channels, header.channels),
        ("frequency_hz", settings.frequency_hz, header.frequency_hz),
    ):
        if asked is not None and abs(asked - actual) >= 1:
            raise InputError(
                f"source.{key} = {asked:.10g}, but the Kraken has {actual}. sdr-cr does not set "
                "a Kraken up: change the DAQ's configuration, or remove the setting."
            )
