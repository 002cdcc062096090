"""A bounded queue in front of something slow, so that it cannot hold up a decision."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

from sdr_cr import unwritten

T = TypeVar("T")

_LIMIT_BYTES = 128 << 20
_WAKE_BYTES = 2 << 20
_POLL_S = 0.05  # the writer polls, since waking it for each item would cost the caller time
_PARTING_S = 2.0

_log = logging.getLogger(__name__)


class Spool(Generic[T]):
    """Hands batches of items to `write`, on a thread of its own.

    When the queue is full, a run that has a clock to keep drops the item. One that has not is
    `patient`, and waits for room until `stop` is set. After an `OSError`, all is dropped.
    """

    def __init__(
        self, name: str, write: Callable[[list[T]], None], stop: threading.Event, *, patient: bool
    ) -> None:
        self.name = name
        self.error: OSError | None = None
        self.dropped = 0
        self._write, self._stop, self._patient = write, stop, patient
        self._items: deque[tuple[T, int]] = deque()
        self._bytes_in = self._bytes_out = 0  # each is written by one thread only
        self._wake = threading.Event()
        self._closing = False
        self._thread = threading.Thread(target=self._drain, name=name, daemon=True)
        self._thread.start()
        unwritten.keep_track_of(self)

    def put(self, item: T, size_bytes: int) -> bool:
        """Queue an item; return false if it was dropped."""
        if self._bytes_in - self._bytes_out > _WAKE_BYTES:
            self._wake.set()
            while self._bytes_in - self._bytes_out > _LIMIT_BYTES and self.error is None:
                if not self._patient or self._stop.is_set():
                    self.dropped += 1
                    if self.dropped == 1:
                        _log.warning("%s cannot keep up, and is missing data.", self.name)
                    return False
                time.sleep(0.001)
        if self.error is not None:
            return False
        self._items.append((item, size_bytes))
        self._bytes_in += size_bytes
        return True

    def close(self) -> bool:
        """Write what is left. Return false if the writer is stuck and had to be left behind."""
        self._closing = True
        self._wake.set()
        written, since_s = self._bytes_out, time.monotonic()
        while self._thread.is_alive():
            self._thread.join(0.05)
            if written != self._bytes_out or (self._patient and not self._stop.is_set()):
                written, since_s = self._bytes_out, time.monotonic()
            elif time.monotonic() - since_s > _PARTING_S:
                self.dropped += len(self._items) + 1
                return False
        return True

    def failure(self) -> str | None:
        """Return what is missing and why. A reader that closed its pipe has had all it wanted."""
        if self.error is None:
            slow = f"{self.name} was too slow, and is missing data. Use a faster disk or reader."
            return slow if self.dropped else None
        if isinstance(self.error, BrokenPipeError):
            return None
        return (
            f"{self.name} is cut short: {self.error.strerror}. Free some space, or write elsewhere."
        )

    def _drain(self) -> None:
        while self._items or not self._closing:
            if not self._items:
                self._wake.wait(_POLL_S)
                self._wake.clear()
                continue
            batch, size_bytes = [], 0
            while self._items and size_bytes < _WAKE_BYTES:
                item, size = self._items.popleft()
                batch.append(item)
                size_bytes += size
            try:
                self._write(batch)
            except OSError as error:
                self.error = error
                self._items.clear()
                if not isinstance(error, BrokenPipeError):
                    _log.warning("Cannot write %s: %s. The run goes on.", self.name, error.strerror)
                return
            self._bytes_out += size_bytes
            if self._bytes_in - self._bytes_out < _WAKE_BYTES and not self._closing:
                self._wake.wait(_POLL_S)
                self._wake.clear()
