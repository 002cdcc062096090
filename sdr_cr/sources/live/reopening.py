"""Opening a radio again, in a thread, because closing and opening can each take seconds."""

import logging
import threading

from sdr_cr.config.radio import SourceSettings
from sdr_cr.errors import SdrCrError
from sdr_cr.sources.live.soapy_radio import Radio

_log = logging.getLogger(__name__)

_RETRY_S = 0.5
_CANCEL_WAIT_S = 1.0


class Reopening:
    """Closes `old`, then tries to open the same radio until it does or is cancelled."""

    def __init__(self, old: Radio, args: dict[str, str], settings: SourceSettings) -> None:
        self._radio: Radio | None = None
        self._cancelled = threading.Event()
        self._lock = threading.Lock()
        self._thread = threading.Thread(
            target=self._run, args=(old, args, settings), name="reopen radio", daemon=True
        )
        self._thread.start()

    def take(self, wait_s: float) -> Radio | None:
        """Hand the radio over, if it is open within `wait_s`."""
        self._thread.join(wait_s)
        with self._lock:
            radio, self._radio = self._radio, None
        return radio

    def cancel(self) -> None:
        self._cancelled.set()
        if radio := self.take(_CANCEL_WAIT_S):
            radio.close()

    def _run(self, old: Radio, args: dict[str, str], settings: SourceSettings) -> None:
        old.close()
        said = ""
        while not self._cancelled.is_set():
            try:
                radio = Radio(args, settings, old.device.beside)
            except SdrCrError as error:
                if said != (said := str(error)):
                    _log.warning("%s Still trying.", said)
                self._cancelled.wait(_RETRY_S)
                continue
            with self._lock:
                if self._cancelled.is_set():
                    radio.close()
                else:
                    self._radio = radio
            return
