"""Replanning beside the stream."""

import threading
import time

from sdr_cr.receiver.operating_point import OperatingPoint
from sdr_cr.receiver.planning import DELAY_S, Work


class BackgroundJob:
    """Work on a thread of its own. A `Submit` for `FrameReceiver`."""

    def __init__(self, work: Work, urgent: bool) -> None:
        self._outcome: OperatingPoint | BaseException | None = None
        self._patient_until_s = time.perf_counter() + (0 if urgent else DELAY_S * 0.75)
        self._thread = threading.Thread(target=self._run, args=(work,), name="replan", daemon=True)
        self._thread.start()

    def _run(self, work: Work) -> None:
        try:
            self._outcome = work()
        except BaseException as error:
            self._outcome = error

    def done(self) -> bool:
        # In real time this is first asked `DELAY_S` after the start, and never waits. A stream
        # that runs ahead of its clock asks sooner, and can spare the time to stay repeatable.
        if (spare_s := self._patient_until_s - time.perf_counter()) > 0:
            self._thread.join(spare_s)
        return not self._thread.is_alive()

    def result(self) -> OperatingPoint | None:
        if isinstance(self._outcome, BaseException):
            raise self._outcome
        return self._outcome
