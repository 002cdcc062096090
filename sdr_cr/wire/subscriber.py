"""Listening to a run."""

import contextlib
import math
import os
import time
import uuid
from collections.abc import Iterator, Sequence

import zmq
from zmq.utils.monitor import recv_monitor_message

from sdr_cr.errors import InputError
from sdr_cr.limits import MAX_MESSAGE_BYTES
from sdr_cr.messages import TOPICS, Message, Status
from sdr_cr.wire.codec import decode
from sdr_cr.wire.security import Socket, connect

# libzmq reconnects every 0.1 s, so a link that stays down this long was closed by the run's end.
_GONE_S = 2.0
_LOOK_S = 0.1
_KEEPALIVE_S = 5  # a host that loses its power closes nothing, and only a probe finds that out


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
            self._connect(endpoint, keys)
        except InputError:
            self.close()
            raise

    def _connect(self, endpoint: str, keys: str | os.PathLike[str] | None) -> None:
        connect(self._socket, endpoint, keys)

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


class _RunSubscriber(Subscriber):
    """Also watches the link, since a full queue loses a run's last status like any other."""

    _events: Socket | None = None
    _linked = False
    _down_since_s: float | None = None
    was_cut = False

    def _connect(self, endpoint: str, keys: str | os.PathLike[str] | None) -> None:
        socket = self._socket
        socket.tcp_keepalive = 1
        socket.tcp_keepalive_idle = socket.tcp_keepalive_intvl = _KEEPALIVE_S
        watched = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
        self._events = socket.get_monitor_socket(watched, f"inproc://link-{uuid.uuid4()}")
        super()._connect(endpoint, keys)

    def next(self, timeout_s: float | None) -> Message | None:
        """Return the next message, or `None` after `timeout_s` or once the run has gone."""
        end_s = math.inf if timeout_s is None else time.monotonic() + timeout_s
        while (message := self.receive(min(_LOOK_S, max(end_s - time.monotonic(), 0)))) is None:
            if self.gone() or time.monotonic() >= end_s:
                break
        return message

    def gone(self) -> bool:
        while self._events is not None and self._events.poll(0):
            if recv_monitor_message(self._events)["event"] == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._linked, self._down_since_s = True, None
            elif self._linked:
                self._linked, self._down_since_s, self.was_cut = False, time.monotonic(), True
        return self._down_since_s is not None and time.monotonic() - self._down_since_s > _GONE_S

    def close(self) -> None:
        if self._events is not None:
            self._socket.disable_monitor()
            self._events.close(linger=0)
        super().close()


def subscribe(
    endpoint: str,
    topics: Sequence[str] = ("decision",),
    *,
    keys: str | os.PathLike[str] | None = None,
    timeout_s: float | None = None,
) -> Iterator[Message]:
    """Yield a run's messages on `topics` until it ends, or says nothing at all for `timeout_s`."""
    topics = (topics,) if isinstance(topics, str) else topics
    subscriber = _RunSubscriber(endpoint, list({*topics, "status"}), keys)
    run_id = None
    with contextlib.closing(subscriber):
        while (message := subscriber.next(timeout_s)) is not None:
            if run_id not in (None, message.run_id) and (subscriber.gone() or subscriber.was_cut):
                return  # the next run has taken the endpoint
            run_id = message.run_id
            if not isinstance(message, Status) or "status" in topics:
                yield message
            if isinstance(message, Status) and message.state in ("finished", "failed"):
                return
