"""The sockets that a run binds, and the rule for binding them."""

import errno
import os
from pathlib import Path

import zmq

from sdr_cr.errors import InputError, RunError
from sdr_cr.limits import MAX_MESSAGE_BYTES
from sdr_cr.wire.security import Socket, full_endpoint, is_local, load_key


def check_bind(endpoint: str, keys: Path | None, insecure: bool) -> str:
    """Return the full endpoint, unless others could reach it with neither keys nor consent."""
    endpoint = full_endpoint(endpoint)
    if not (is_local(endpoint) or keys is not None or insecure):
        raise InputError(
            f"{endpoint} can be reached from other machines. Secure it with --keys DIR (make them "
            "with `sdr-cr keys DIR`), bind to 127.0.0.1, or accept the risk with --insecure."
        )
    return endpoint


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
            self._authenticator.configure_curve(domain="*", location=os.fspath(keys.resolve()))

    def bind(self, kind: int, endpoint: str, queue_messages: int = 1000) -> Socket:
        endpoint = check_bind(endpoint, self._keys, self._insecure)
        path = Path(endpoint.removeprefix("ipc://"))
        if endpoint.startswith("ipc://") and path.exists() and not path.is_socket():
            raise InputError(f"Binding {endpoint} would delete the file {path}. Choose another.")
        socket = self._context.socket(kind)
        self._sockets.append(socket)
        socket.sndhwm, socket.maxmsgsize = queue_messages, MAX_MESSAGE_BYTES
        socket.ipv6 = "[" in endpoint
        if self._pair is not None:
            socket.curve_publickey, socket.curve_secretkey = self._pair[0], self._pair[1] or b""
            socket.curve_server = True
        try:
            socket.bind(endpoint)
        except zmq.ZMQError as error:
            if error.errno == errno.EADDRINUSE:
                raise RunError(
                    f"{endpoint} is already in use. Stop the other run, or choose another port."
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
