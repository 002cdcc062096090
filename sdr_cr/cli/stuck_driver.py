"""Ending a command whose radio driver no longer returns.

Python runs a signal's handler only between two of its own instructions, so a driver that hangs
would make Ctrl-C do nothing. A thread hears of each signal straight from the interpreter instead.
"""

import contextlib
import os
import signal
import socket
import sys
import threading
import time
from types import FrameType

# A driver that works returns from a read, or closes, well within this.
_PATIENCE_S = 3.0
_LOOK_S = 0.1
_STANDARD_ERROR = 2
_MESSAGE = (
    b"error: The radio's driver does not return, so sdr-cr stops without closing the radio. The "
    b"end of a recording or log may be missing. Reconnect the radio if it does not open again.\n"
)


def exit_if_stuck_in_driver() -> None:
    """After Ctrl-C or SIGTERM, exit if one call into a driver lasts. Call from the main thread."""
    heard, told = socket.socketpair()
    told.setblocking(False)
    signal.set_wakeup_fd(told.detach(), warn_on_full_buffer=False)
    main = threading.get_ident()
    threading.Thread(target=_watch, args=(heard, main), name="driver watch", daemon=True).start()


def _watch(heard: socket.socket, main: int) -> None:
    while (number := heard.recv(1)[0]) not in (signal.SIGINT, signal.SIGTERM):
        pass
    call, since_s = None, time.monotonic()
    while call is None or time.monotonic() - since_s < _PATIENCE_S:
        time.sleep(_LOOK_S)
        if (current := _driver_call(main)) is not call:
            call, since_s = current, time.monotonic()
    with contextlib.suppress(OSError):
        os.write(_STANDARD_ERROR, _MESSAGE)
    os._exit(128 + number)


def _driver_call(thread: int) -> FrameType | None:
    """Return the thread's innermost frame if it is one of those that call SoapySDR."""
    frame = sys._current_frames().get(thread)
    inside = frame is not None and frame.f_globals.get("__package__") == "sdr_cr.soapy"
    return frame if inside else None
