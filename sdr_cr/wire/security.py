"""Who may reach a socket: loopback by default, and ZeroMQ CURVE beyond it.

A key folder holds ``server.key``, ``server.key_secret``, ``client.key`` and ``client.key_secret``.
A run admits the clients whose public ``*.key`` is in its folder, and no one else.
"""

import ipaddress
import logging
import os
import re
from pathlib import Path

import zmq
from zmq.auth import certs

from sdr_cr.errors import InputError
from sdr_cr.limits import MAX_SETTINGS_BYTES

Socket = zmq.Socket[bytes]

_ROLES = ("server", "client")
_Z85_KEY = re.compile(rb"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}")
_log = logging.getLogger(__name__)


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
    taken = InputError(f"{folder} already holds keys. Choose another folder.")
    names = [f"{role}.{kind}" for role in _ROLES for kind in ("key", "key_secret")]
    if any(path.name in names or _read_key(path) for path in folder.glob("*.key*")):
        raise taken
    previous = os.umask(0o077)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name in names:  # of two commands at once, only one gets past the first name
            (folder / name).touch(exist_ok=False)
        for role in _ROLES:
            certs.create_certificates(folder, role)
    except OSError as error:
        if isinstance(error, FileExistsError) and folder.is_dir():
            raise taken from None
        raise InputError(
            f"Cannot write keys to {folder}: {error.strerror}. Choose another folder."
        ) from None
    finally:
        os.umask(previous)


def _read_key(path: Path) -> tuple[bytes, bytes | None] | None:
    try:
        if not path.is_file() or path.stat().st_size > MAX_SETTINGS_BYTES:
            return None
        public, secret = certs.load_certificate(path)
    except (OSError, ValueError, IndexError):  # the last, from a key without its quotes
        return None
    wanted = (public, secret) if path.suffix == ".key_secret" else (public,)
    return (public, secret) if all(_Z85_KEY.fullmatch(key or b"") for key in wanted) else None


def load_key(path: Path) -> tuple[bytes, bytes | None]:
    """Return the public key in a certificate, and the secret one if it is there."""
    if (pair := _read_key(path)) is None:
        raise InputError(
            f"{path} is missing or is not a CURVE key. Make keys with `sdr-cr keys DIR`."
        )
    return pair


class Admitted:
    """The public keys in a folder, in the form that pyzmq's authenticator asks."""

    def __init__(self, folder: Path) -> None:
        self._keys: set[bytes] = set()
        clients = 0
        for path in sorted(folder.glob("*.key")):
            if path.name.startswith("."):  # hidden, as a key that was put aside may be
                continue
            if (pair := _read_key(path)) is None:
                _log.warning("%s is not a CURVE key, and is passed over.", path)
                continue
            self._keys.add(pair[0])
            clients += path.name != "server.key"
        if not clients:
            _log.warning(
                "%s holds no client's public key, so no client can connect. Put client.key there.",
                folder,
            )

    def callback(self, domain: str, key: bytes) -> bool:
        return key in self._keys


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
