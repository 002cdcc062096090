"""`--data-out`: each frame's data for a modem, in a recording or on a socket."""

from typing import Any

import msgspec
import zmq

from sdr_cr.messages import SCHEMA
from sdr_cr.receiver.equaliser import FrameData
from sdr_cr.storage.recorder import Recorder
from sdr_cr.wire.server import Server

_QUEUE_FRAMES = 64  # for a subscriber that falls behind; later ones are dropped whole


def _description(data: FrameData) -> dict[str, Any]:
    return {name: value for name, value in vars(data).items() if name != "samples"}


def record_data(recorder: Recorder, data: FrameData) -> None:
    """Store a frame's samples under an annotation. A frame with no burst leaves nothing."""
    start = recorder.stored_samples
    recorder.samples(data.samples)
    if recorder.stored_samples > start:
        fields = {f"sdr_cr:{name}": value for name, value in _description(data).items()}
        recorder.annotate(start, len(data.samples), "data", fields)


class DataPublisher:
    """One message for each frame with a burst: ``data {JSON}``, and then its cf32 samples.

    GNU Radio's ZMQ SUB Source takes the first part for a key, and so reads the samples alone.
    """

    def __init__(self, server: Server, endpoint: str) -> None:
        self._socket = server.bind(zmq.PUB, endpoint, queue_messages=_QUEUE_FRAMES)

    def frame(self, data: FrameData) -> None:
        if len(data.samples):
            header = b"data " + msgspec.json.encode({"schema": SCHEMA} | _description(data))
            self._socket.send_multipart([header, data.samples.astype("<c8", copy=False).data])
