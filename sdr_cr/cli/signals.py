"""Ctrl-C and SIGTERM: at once while there is nothing to lose, and in good order otherwise."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from sdr_cr.cli.streams import fill_closed_streams
from sdr_cr.cli.stuck_driver import exit_if_stuck_in_driver

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def exit_on_signals() -> None:
    """Exit without unwinding: an exception raised inside the compiler can be swallowed."""
    fill_closed_streams()  # first, since the next call opens the command's first sockets
    exit_if_stuck_in_driver()
    for number in _SIGNALS:
        signal.signal(number, lambda received, _: os._exit(128 + received))


@contextmanager
def stop_on_signals(stop: threading.Event) -> Iterator[None]:
    """Set `stop` on a signal, so that the command can finish its files."""

    def request(*_: object) -> None:
        # From a thread of its own, since the interrupted code may hold the event's lock.
        threading.Thread(target=stop.set).start()

    previous = [signal.signal(number, request) for number in _SIGNALS]
    try:
        yield
    finally:
        for number, handler in zip(_SIGNALS, previous, strict=True):
            signal.signal(number, handler)
