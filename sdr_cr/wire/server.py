"""The sockets that a run binds, and the rule for binding them."""

import errno
import fcntl
import os
import socket as sockets
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import zmq

from sdr_cr.errors import InputError, RunError
from sdr_cr.limits import MAX_MESSAGE_BYTES
from sdr_cr.wire.security import Admitted, Socket, full_endpoint, is_local, load_key

_LOCK_WAIT_S = 1.0


def check_bind(endpoint: str, keys: Path | None, insecure: bool) -> str:
    """Return the full endpoint, unless others could reach it with neither keys nor consent."""
    endpoint = full_endpoint(endpoint)
    if not (is_local(endpoint) or keys is not None or insecure):
        raise InputError(
            f"{endpoint} can be reached from other machines. Secure it with --keys DIR (make them "
            "with `sdr-cr keys DIR`), bind to 127.0.0.1, or accept the risk with --insecure."
        )
    return endpoint


@contextmanager
def _vacant(endpoint: str) -> Iterator[None]:
    """Guard the binding of an ``ipc://`` path, where libzmq deletes whatever it finds."""
    if not endpoint.startswith("ipc://"):
        yield
        return
    path = Path(endpoint.removeprefix("ipc://"))
    with ExitStack() as stack:
        with suppress(OSError):  # so that two runs cannot both find the path free
            stack.callback(os.close, folder := os.open(path.parent, os.O_RDONLY))
            _wait_for_lock(folder)
        if os.path.lexists(path) and not path.is_socket():
            raise InputError(f"Binding {endpoint} would delete the file {path}. Choose another.")
        if path.is_socket():
            with sockets.socket(sockets.AF_UNIX) as probe:
                probe.setblocking(False)
                # Only the socket of a process that has ended refuses.
                if probe.connect_ex(os.fspath(path)) not in (errno.ECONNREFUSED, errno.ENOENT):
                    raise zmq.ZMQError(errno.EADDRINUSE)
        yield


def _wait_for_lock(descriptor: int) -> None:
    """Another run holds it only while it binds, so a longer hold is some other program's."""
    end_s = time.monotonic() + _LOCK_WAIT_S
    while time.monotonic() < end_s:
        with suppress(BlockingIOError):
            return fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        time.sleep(0.005)


class Server:
    """One ZeroMQ context. With `keys`, its sockets admit only the clients in that folder."""

    def __init__(self, keys: Path | None = None, insecure: bool = False) -> None:
        self._keys, self._insecure = keys, insecure
        self._pair = None if keys is None else load_key(keys / "server.key_secret")
        self._context: zmq.Context[Socket] = zmq.Context()
        self._sockets: list[Socket] = []
        self._authenticator = None
        if keys is not None:
            from zmq.auth.thread import ThreadAuthenticator

            self._authenticator = ThreadAuthenticator(self._context)
            self._authenticator.start()
            self._authenticator.configure_curve_callback("*", Admitted(keys))

    def bind(self, kind: int, endpoint: str, queue_messages: int = 1000) -> Socket:
        endpoint = check_bind(endpoint, self._keys, self._insecure)
        socket = self._context.socket(kind)
        self._sockets.append(socket)
        socket.sndhwm, socket.maxmsgsize = queue_messages, MAX_MESSAGE_BYTES
        socket.ipv6 = "[" in endpoint
        if self._pair is not None:
            socket.curve_publickey, socket.curve_secretkey = self._pair[0], self._pair[1] or b""
            socket.curve_server = True
        try:
            with _vacant(endpoint):
                socket.bind(endpoint)
        except zmq.ZMQError as error:
            if error.errno == errno.EADDRINUSE:
                raise RunError(
                    f"{endpoint} is already in use. Stop the other run, or choose another."
                ) from None
            raise InputError(
                f"Cannot bind {endpoint}: {error.strerror}. Write it like tcp://127.0.0.1:5755."
            ) from None
        return socket

    def close(self, linger_s: float = 0.0) -> None:
        """Close every socket, giving queued messages up to `linger_s` to leave."""
        for socket in self._sockets:
            socket.close(linger=round(1e3 * linger_s))
        if self._authenticator is not None:
            self._authenticator.stop()
        self._context.term()
