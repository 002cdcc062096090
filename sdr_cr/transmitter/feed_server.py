"""A `Feed` over ZeroMQ: raw cf32 samples in, and one JSON object out."""

import threading
from pathlib import Path

import msgspec
import numpy as np
import zmq

from sdr_cr.errors import InputError
from sdr_cr.transmitter.feed import Feed, Report
from sdr_cr.wire.server import Server

_SAMPLE = np.dtype("<c8")
_QUEUE_WAIT_S = 1.0  # a feeder is paced by its replies, but still hears from a silent transmitter
_POLL_MS = 100
_REST_S = 5e-4  # after each request, so that a flood of them leaves the radio's writer its time


class Reply(msgspec.Struct, kw_only=True):
    ok: bool
    error: str | None
    number: int | None  # of the payload, if it was queued
    room_samples: int | None
    reports: list[Report]


class FeedServer:
    """Answers on a thread of its own. A request with no samples only asks for the reply."""

    def __init__(self, feed: Feed, endpoint: str, keys: Path | None, insecure: bool) -> None:
        self._feed = feed
        self._server = Server(keys, insecure)
        try:
            # A REP socket would be wedged by one peer that breaks the request-reply envelope.
            self._socket = self._server.bind(zmq.ROUTER, endpoint, queue_messages=16)
        except BaseException:
            self._server.close()
            raise
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="feed", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        self._server.close()

    def _serve(self) -> None:
        while not self._closing.wait(_REST_S):
            if self._socket.poll(_POLL_MS):
                peer, *frames = self._socket.recv_multipart()
                envelope = frames[: frames.index(b"") + 1] if b"" in frames[:-1] else []
                reply = self._answer(b"".join(frames[len(envelope) :]))
                self._socket.send_multipart([peer, *envelope, msgspec.json.encode(reply)])

    def _answer(self, data: bytes) -> Reply:
        number = error = None
        if len(data) % _SAMPLE.itemsize:
            error = f"{len(data):,} bytes are not whole samples. Send cf32, at 8 bytes a sample."
        elif data:
            try:
                number = self._feed.put(np.frombuffer(data, _SAMPLE), _QUEUE_WAIT_S)
                if number is None:
                    error = "The queue is full, since no burst is going out. Send this again."
            except InputError as refusal:
                error = str(refusal)
        return Reply(
            ok=error is None,
            error=error,
            number=number,
            room_samples=self._feed.room_samples,
            reports=self._feed.reports(),
        )
