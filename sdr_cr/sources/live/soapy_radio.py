"""One opening of a SoapySDR receiver: set up, started, closed."""

import contextlib
import logging
import time

from sdr_cr.config.radio import SourceSettings
from sdr_cr.errors import RunError
from sdr_cr.soapy import boards, drivers
from sdr_cr.soapy.device import Device, Stream
from sdr_cr.soapy.library import RX, SoapyError, parse_args
from sdr_cr.soapy.tuning import Tuning, tune

_log = logging.getLogger(__name__)

_LEADS_S = (0.15, 0.5, 1.5)  # of a timed start; the next is tried if one proves late


class Radio:
    """A tuned receiver with one stream for all its channels, not yet streaming."""

    def __init__(
        self, args: dict[str, str], settings: SourceSettings, beside: Device | None = None
    ) -> None:
        stream_args = parse_args(settings.stream_args, "source.stream_args")
        wanted = Tuning(
            channels=settings.channels,
            rate_hz=settings.rate_hz,
            frequency_hz=settings.frequency_hz,
            gain_db=settings.gain_db,
            antenna=settings.antenna,
            bandwidth_hz=settings.bandwidth_hz,
            lo_offset_hz=settings.lo_offset_hz,
            clock_source=settings.clock_source,
            time_source=settings.time_source,
        )
        args = boards.with_references(args, "source", settings.clock_source, settings.time_source)
        self.device = Device(args, beside)
        try:
            self.tuned = tune(self.device, RX, wanted)
            self.channels = len(self.tuned["gains_db"])
            self.stream = Stream(self.device, RX, self.channels, stream_args)
        except BaseException:
            self.device.close()
            raise
        self.quirks = drivers.quirks(
            self.device.args, stream_args, self.channels, self.stream.listed_keys
        )
        if self.quirks.hangs_on_failure:
            self.stream.guard_reads()
        self.lead_s = 0.0  # of the last start; 0 if it was not timed
        self._leads_s = iter(_LEADS_S)

    @property
    def promises_stamps(self) -> bool:
        return self.device.has_clock if self.quirks.stamps is None else self.quirks.stamps

    def start(self) -> float:
        """Start streaming; return a monotonic time that is no later than the first sample."""
        asked_s = time.monotonic()
        try:
            if not self.quirks.timed_start:
                try:
                    self.stream.activate()
                    return asked_s
                except SoapyError:
                    if not self.device.has_clock:
                        raise
            self._start_after(next(self._leads_s))
        except SoapyError as error:
            raise RunError(
                f"The {self.device.driver} radio does not start ({error}). Check its settings."
            ) from None
        return asked_s

    def start_later(self) -> bool:
        """Try again after a late timed start, if a longer lead is left; return whether it took."""
        if (lead_s := next(self._leads_s, None)) is None:
            return False
        _log.info("The radio's timed start was late. Trying again, %g s ahead.", lead_s)
        self.stream.deactivate()
        try:
            self._start_after(lead_s)
        except SoapyError:
            return False
        return True

    def restart(self) -> None:
        """Start a timed stream again that has stopped."""
        self.stream.deactivate()
        with contextlib.suppress(SoapyError):  # the silence that follows has its own remedy
            self._start_after(self.lead_s)

    def close(self) -> None:
        self.stream.close()
        self.device.close()

    def _start_after(self, lead_s: float) -> None:
        self.lead_s = lead_s
        self.stream.activate(self.device.time_ns() + round(lead_s * 1e9))
