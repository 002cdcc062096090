"""Publishing messages. A slow subscriber loses messages; it never slows the run."""

import threading
import time

import zmq

from sdr_cr.messages import Message, Status
from sdr_cr.wire.codec import encode
from sdr_cr.wire.server import Server

# A replay outruns any subscriber, so it is given room for minutes of decisions.
_PACED_QUEUE, _UNPACED_QUEUE = 4000, 200_000


class Publisher:
    """Safe to call from the stream's thread and the heartbeat's."""

    def __init__(self, server: Server, endpoint: str, *, paced: bool) -> None:
        self._socket = server.bind(zmq.XPUB, endpoint, _PACED_QUEUE if paced else _UNPACED_QUEUE)
        self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        self._lock = threading.Lock()
        self._subscribed = False
        # pyzmq's own `send` spends longer on options that are not used here than on sending.
        self._send = super(zmq.Socket, self._socket).send

    def send(self, message: Message) -> None:
        frame = encode(message)
        with self._lock:
            self._send(frame)

    def send_status(self, status: Status) -> None:
        self.send(status)
        self._read_subscriptions()

    def wait_for_subscriber(self, stop: threading.Event) -> None:
        while not self._subscribed and not stop.wait(0.01):
            self._read_subscriptions()
        time.sleep(0.1)  # for the same subscriber's other topics
        self._read_subscriptions()

    def _read_subscriptions(self) -> None:
        """Empty the socket's inbox, which would otherwise grow with each subscriber."""
        for _ in range(1000):
            with self._lock:
                try:
                    self._subscribed |= self._socket.recv(zmq.NOBLOCK).startswith(b"\x01")
                except zmq.Again:
                    return
