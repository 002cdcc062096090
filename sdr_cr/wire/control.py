"""The control socket: one JSON object in, ``{"ok": true}`` or an error out."""

import os
import threading
from collections.abc import Callable, Mapping
from typing import Any

import msgspec
import zmq

from sdr_cr.errors import InputError, RunError
from sdr_cr.limits import MAX_MESSAGE_BYTES
from sdr_cr.text import check_nesting, decode_text
from sdr_cr.wire.security import connect
from sdr_cr.wire.server import Server


class Reply(msgspec.Struct, omit_defaults=True):
    ok: bool
    error: str | None = None


class ControlServer:
    """Answers on a thread of its own. `apply` raises `InputError` to refuse a request."""

    def __init__(self, server: Server, endpoint: str, apply: Callable[[dict[str, Any]], None]):
        # A REP socket would be wedged by one peer that breaks the request-reply envelope.
        self._socket = server.bind(zmq.ROUTER, endpoint, queue_messages=16)
        self._apply = apply
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="control", daemon=True)
        self._thread.start()

    def _serve(self) -> None:
        while not self._closing.is_set():
            if self._socket.poll(100):
                peer, *frames = self._socket.recv_multipart()
                envelope = frames[: frames.index(b"") + 1] if b"" in frames[:-1] else []
                reply = self._answer(frames[len(envelope) :])
                self._socket.send_multipart([peer, *envelope, msgspec.json.encode(reply)])
                self._closing.wait(0.002)  # a flood of requests must leave the stream its time

    def _answer(self, frames: list[bytes]) -> Reply:
        try:
            if len(frames) != 1:
                raise InputError("A request is one frame. Send one JSON object.")
            text = decode_text(frames[0], "The request")
            check_nesting(text, "The request")
            self._apply(msgspec.json.decode(text, type=dict[str, Any]))
        except msgspec.DecodeError as error:
            return Reply(False, f"The request is not a JSON object: {error}.")
        except InputError as error:
            return Reply(False, str(error)[:1000])
        return Reply(True)

    def close(self) -> None:
        self._closing.set()
        self._thread.join()


def _plain(value: Any) -> Any:
    if isinstance(value, complex):
        return value.real, value.imag
    if hasattr(value, "tolist"):
        return value.tolist()
    raise InputError(f"A {type(value).__name__} cannot be sent. Use numbers, lists or arrays.")


def control(
    endpoint: str,
    changes: Mapping[str, Any],
    *,
    keys: str | os.PathLike[str] | None = None,
    timeout_s: float = 5.0,
) -> None:
    """Send ``{"primary.outage_target": 0.01}`` or the like to a run's ``--control`` endpoint.

    Raises `InputError` if the run refuses, and `RunError` if it does not answer.
    """
    request = msgspec.json.encode(dict(changes), enc_hook=_plain)
    with zmq.Context() as context, context.socket(zmq.REQ) as socket:
        socket.linger, socket.maxmsgsize = 0, MAX_MESSAGE_BYTES
        socket.sndtimeo = socket.rcvtimeo = round(1e3 * timeout_s)
        connect(socket, endpoint, keys)
        try:
            socket.send(request)
            reply = msgspec.json.decode(socket.recv(), type=Reply)
        except (zmq.Again, msgspec.DecodeError):
            raise RunError(
                f"No run answered at {endpoint}. Check its --control endpoint, and the keys."
            ) from None
    if not reply.ok:
        raise InputError(reply.error)
