"""Bytes from standard input, a named pipe or a device, with no wait that cannot be cut short."""

import fcntl
import os
import select
import stat
import weakref
from contextlib import suppress

from sdr_cr.errors import InputError, RunError
from sdr_cr.sources.files.mapping import cannot_read

POLL_S = 0.1

_READ_BYTES = 1 << 20


class Pipe:
    def __init__(self, name: str) -> None:
        self.name = "standard input" if name == "-" else name
        try:
            self._fd = os.dup(0) if name == "-" else os.open(name, os.O_RDONLY | os.O_NONBLOCK)
        except OSError as error:
            raise cannot_read(self.name, error) from None
        self._closer = weakref.finalize(self, os.close, self._fd)
        if os.isatty(self._fd):
            raise InputError(f"{self.name} is a terminal. Pipe samples into it, or name a file.")
        redirected = stat.S_ISREG(os.fstat(self._fd).st_mode)
        self.paths = [name] if name != "-" else ["/dev/stdin"] if redirected else []
        if resize := getattr(fcntl, "F_SETPIPE_SZ", None):  # Linux: fewer, larger reads
            with suppress(OSError):
                fcntl.fcntl(self._fd, resize, _READ_BYTES)
        self.ended = False

    def take(self) -> bytes:
        """Return what has arrived, waiting `POLL_S` at most. At the end, set `ended`."""
        data = b""
        if self.ended:
            return data
        try:
            if select.select([self._fd], [], [], POLL_S)[0]:
                data = os.read(self._fd, _READ_BYTES)
                self.ended = not data
        except BlockingIOError:
            pass
        except OSError as error:
            raise RunError(f"Cannot read {self.name}: {error.strerror}. Check it.") from None
        return data

    def close(self) -> None:
        self._closer()
        self.ended = True
