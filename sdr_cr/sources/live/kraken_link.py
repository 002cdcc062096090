"""The TCP conversation with a KrakenSDR's Heimdall DAQ: one request, one frame."""

import contextlib
import errno
import os
import selectors
import socket
import time
from typing import Any
from urllib.parse import urlsplit

from sdr_cr.errors import InputError
from sdr_cr.sources.kraken_frame import HEADER_BYTES, KrakenHeader, parse_header

DEFAULT_PORT = 5000

# The DAQ keeps two frames ready, and drops every later one until a client takes those.
_OLD_FRAMES = 2
_MOST_CLOSING_S = 5.0  # so that Ctrl-C ends a run even over a link that trickles

Address = tuple[socket.AddressFamily, Any]


def resolve(text: str) -> Address:
    """Look ``HOST[:PORT]`` up."""
    try:
        parts = urlsplit("//" + text.removeprefix("//"))
        host, port = parts.hostname, parts.port or DEFAULT_PORT
        if not host or parts.path:
            raise ValueError(text)
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except ValueError:
        raise InputError(f"kraken:{text} is not valid. Write kraken:HOST[:PORT].") from None
    except OSError as error:
        raise InputError(f"Cannot find kraken:{text}: {error.strerror}. Check the name.") from None
    family, _, _, _, address = min(found, key=lambda entry: entry[0])  # the DAQ is IPv4
    return family, address


class Link:
    """One connection. Nothing here waits longer than it is told to."""

    def __init__(self, address: Address) -> None:
        self.payload = bytearray()  # of the last frame, until `receive` is called again
        self.heard_s = time.monotonic()  # when bytes last came
        self._address = address[1]
        self._socket = socket.socket(address[0], socket.SOCK_STREAM)
        self._socket.setblocking(False)
        self._started = self._connected = False
        self._head = bytearray(HEADER_BYTES)
        self._header: KrakenHeader | None = None
        self._filled = 0
        self._requested = False  # a frame was asked for, and has not wholly come
        self._old_frames = _OLD_FRAMES

    def expect_old_frames(self) -> None:
        """Pass over the frames that the DAQ kept while nothing was asked of it."""
        self._old_frames = _OLD_FRAMES

    def receive(self, wait_s: float, *, ask_ahead: bool = True) -> KrakenHeader | None:
        """Return the header of the next whole frame, or `None` if it is still on its way.

        With `ask_ahead`, the frame after it travels while this one is used.
        Raises `OSError` if the link fails, and `InputError` if it brings something else.
        """
        deadline_s = time.monotonic() + wait_s
        if not self._connected and not self._connect(wait_s):
            return None
        while True:
            self._request()
            if (header := self._read_frame(deadline_s)) is None:
                return None
            if not self._old_frames:
                break
            self._old_frames -= 1
        if ask_ahead:
            with contextlib.suppress(OSError):  # the next receive finds the fault
                self._request()
        return header

    def close(self, patience_s: float = 0.0) -> None:
        """Take the frame that was asked for, unless the DAQ is silent for `patience_s`, and leave.

        The DAQ's server dies of SIGPIPE if it sends a frame to a client that has left.
        """
        end_s = time.monotonic() + _MOST_CLOSING_S
        with contextlib.suppress(OSError, InputError):
            while self._requested:
                heard_s = self.heard_s
                self._read_frame(min(time.monotonic() + patience_s, end_s))
                if self.heard_s == heard_s:
                    break
            self._socket.send(b"q")
        self._socket.close()

    def _request(self) -> None:
        if not self._requested:
            self._socket.sendall(b"IQDownload")
            self._requested = True

    def _read_frame(self, deadline_s: float) -> KrakenHeader | None:
        if self._header is None:
            if not self._fill(memoryview(self._head), deadline_s):
                return None
            self._header = parse_header(self._head, "The data")
            if len(self.payload) < self._header.payload_bytes:
                self.payload = bytearray(self._header.payload_bytes)
        if not self._fill(memoryview(self.payload)[: self._header.payload_bytes], deadline_s):
            return None
        header, self._header, self._requested = self._header, None, False
        return header

    def _connect(self, wait_s: float) -> bool:
        if not self._started:
            self._started = True
            if (code := self._socket.connect_ex(self._address)) not in (0, errno.EINPROGRESS):
                raise OSError(code, os.strerror(code))
        with selectors.DefaultSelector() as selector:
            selector.register(self._socket, selectors.EVENT_WRITE)
            if not selector.select(wait_s):
                return False
        if code := self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise OSError(code, os.strerror(code))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket.sendall(b"streaming")  # which asks for the first frame too
        self._connected = self._requested = True
        return True

    def _fill(self, target: memoryview, deadline_s: float) -> bool:
        while self._filled < len(target):
            if (left_s := deadline_s - time.monotonic()) <= 0:
                return False
            self._socket.settimeout(left_s)
            try:
                count = self._socket.recv_into(target[self._filled :])
            except TimeoutError:
                return False
            if not count:
                raise ConnectionResetError(errno.ECONNRESET, "The DAQ closed the connection")
            self._filled += count
            self.heard_s = time.monotonic()
        self._filled = 0
        return True
