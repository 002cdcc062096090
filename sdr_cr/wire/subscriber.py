"""Listening to a run."""

import contextlib
import os
import time
from collections.abc import Iterator, Sequence

import zmq

from sdr_cr.errors import InputError
from sdr_cr.limits import MAX_MESSAGE_BYTES
from sdr_cr.messages import TOPICS, Message, Status
from sdr_cr.wire.codec import decode
from sdr_cr.wire.security import Socket, connect


class Subscriber:
    """A SUB socket that passes over whatever is not a message of sdr-cr's."""

    def __init__(
        self, endpoint: str, topics: Sequence[str], keys: str | os.PathLike[str] | None = None
    ) -> None:
        if unknown := set(topics) - set(TOPICS):
            raise InputError(f"There is no topic {unknown.pop()!r}. Choose from {list(TOPICS)}.")
        self._socket: Socket = zmq.Context.instance().socket(zmq.SUB)
        self._socket.setsockopt(zmq.LINGER, 0)
        self._socket.setsockopt(zmq.MAXMSGSIZE, MAX_MESSAGE_BYTES)
        for topic in topics:
            self._socket.subscribe(f"{topic} ")
        try:
            connect(self._socket, endpoint, keys)
        except InputError:
            self.close()
            raise

    def receive(self, timeout_s: float | None) -> Message | None:
        """Return the next message, or `None` after `timeout_s` without one."""
        end_s = None if timeout_s is None else time.monotonic() + timeout_s
        while self._socket.poll(
            None if end_s is None else round(1e3 * max(end_s - time.monotonic(), 0))
        ):
            with contextlib.suppress(InputError):
                return decode(self._socket.recv())
            if end_s is not None and time.monotonic() > end_s:
                break
        return None

    def close(self) -> None:
        self._socket.close()


def subscribe(
    endpoint: str,
    topics: Sequence[str] = ("decision",),
    *,
    keys: str | os.PathLike[str] | None = None,
    timeout_s: float | None = None,
) -> Iterator[Message]:
    """Yield a run's messages on `topics` until it ends, or says nothing at all for `timeout_s`."""
    topics = (topics,) if isinstance(topics, str) else topics
    with contextlib.closing(Subscriber(endpoint, list({*topics, "status"}), keys)) as subscriber:
        while (message := subscriber.receive(timeout_s)) is not None:
            if not isinstance(message, Status) or "status" in topics:
                yield message
            if isinstance(message, Status) and message.state in ("finished", "failed"):
                return
