"""Who may reach a socket: loopback by default, and ZeroMQ CURVE beyond it.

A key folder holds ``server.key``, ``server.key_secret``, ``client.key`` and ``client.key_secret``.
A run admits the clients whose public ``*.key`` is in its folder, and no one else.
"""

import ipaddress
import os
from pathlib import Path

import zmq
from zmq.auth import certs

from sdr_cr.errors import InputError

Socket = zmq.Socket[bytes]


def is_local(endpoint: str) -> bool:
    """Whether only this machine could reach a socket bound to `endpoint`."""
    transport, _, address = endpoint.partition("://")
    if transport in ("ipc", "inproc"):
        return True
    host = address.rpartition(":")[0].strip("[]")
    try:
        return transport == "tcp" and (host == "lo" or ipaddress.ip_address(host).is_loopback)
    except ValueError:
        return False


def full_endpoint(text: str) -> str:
    """Expand ``5755`` and ``host:5755`` to ZeroMQ endpoints; a bare port is on loopback."""
    if text.isdecimal():
        text = f"127.0.0.1:{text}"
    endpoint = (text if "://" in text else f"tcp://{text}").replace("//localhost:", "//127.0.0.1:")
    port = endpoint.rpartition(":")[2]
    # libzmq would wrap a port that is out of range round to another one.
    if (
        endpoint.startswith("tcp://")
        and port != "*"
        and not (port.isdecimal() and int(port) < 2**16)
    ):
        raise InputError(f"{text!r} is not an endpoint. Write it like tcp://127.0.0.1:5755.")
    return endpoint


def make_keys(folder: Path) -> None:
    """Write a server's and a client's key pair, readable by their owner alone."""
    if any(folder.glob("*.key*")):
        raise InputError(f"{folder} already holds keys. Choose another folder.")
    previous = os.umask(0o077)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name in ("server", "client"):
            certs.create_certificates(folder, name)
    finally:
        os.umask(previous)


def load_key(path: Path) -> tuple[bytes, bytes | None]:
    """Return the public key in a certificate, and the secret one if it is there."""
    try:
        public, secret = certs.load_certificate(path)
        if len(public) == 40 and len(secret or b"") == 40 * (path.suffix == ".key_secret"):
            return public, secret
    except (OSError, ValueError):
        pass
    raise InputError(f"{path} is missing or is not a CURVE key. Make keys with `sdr-cr keys DIR`.")


def connect(socket: Socket, endpoint: str, keys: str | os.PathLike[str] | None = None) -> None:
    """Connect to a run, as its keyed client if a `keys` folder is given."""
    if keys is not None:
        socket.curve_serverkey = load_key(Path(keys, "server.key"))[0]
        public, secret = load_key(Path(keys, "client.key_secret"))
        socket.curve_publickey, socket.curve_secretkey = public, secret or b""
    endpoint = full_endpoint(endpoint)
    socket.ipv6 = "[" in endpoint
    try:
        socket.connect(endpoint)
    except zmq.ZMQError as error:
        raise InputError(
            f"Cannot connect to {endpoint}: {error.strerror}. Write it like tcp://127.0.0.1:5755."
        ) from None
