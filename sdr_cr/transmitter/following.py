"""Following a run: from its socket, through the controller, to a radio or to nowhere."""

import logging
import os
import time
from collections.abc import Iterator

import zmq

from sdr_cr.limits import MAX_MESSAGE_BYTES
from sdr_cr.notices import Warnings
from sdr_cr.transmitter.burst import REASONS, Burst, Silence
from sdr_cr.transmitter.controller import TransmitController
from sdr_cr.transmitter.radio import SoapyTransmitter
from sdr_cr.wire.security import Socket, connect

_log = logging.getLogger(__name__)

_QUIET_MS = 2000  # a run sends its status four times a second


def follow(
    endpoint: str,
    keys: str | os.PathLike[str] | None,
    controller: TransmitController,
    radio: SoapyTransmitter | None,
) -> Iterator[tuple[Burst | Silence, int]]:
    """Obey each decision, then yield the answer to it and the number of samples sent."""
    warnings = Warnings(_log)
    for message in _messages(endpoint, keys, warnings):
        now = (time.time(), None) if radio is None else radio.now()
        answer = controller.receive(message, *now)
        if isinstance(answer, Burst):
            sent = answer.sample_count if radio is None else radio.send(answer)
            if sent:
                yield answer, sent
                continue
            answer = Silence("stale", answer.frame)
        if answer is not None:
            if answer.reason != "no_power":
                warnings.warn(f"Silent. {REASONS[answer.reason]}.")
            yield answer, 0


def _messages(
    endpoint: str, keys: str | os.PathLike[str] | None, warnings: Warnings
) -> Iterator[bytes]:
    context: zmq.Context[Socket]
    with zmq.Context() as context:
        while True:
            # A new socket after each silence: libzmq notices no dead link, and gives up for good
            # on a peer that broke the protocol.
            with context.socket(zmq.SUB) as socket:
                socket.linger, socket.maxmsgsize = 0, MAX_MESSAGE_BYTES
                socket.subscribe(b"decision ")
                socket.subscribe(b"status ")  # a sign of life between long frames
                connect(socket, endpoint, keys)
                while socket.poll(_QUIET_MS):
                    parts = socket.recv_multipart()
                    yield parts[0] if len(parts) == 1 else b""
            warnings.warn(
                "Silent. Nothing comes from %s. Check that `sdr-cr run` publishes there, and that "
                "both use the same --keys or none.",
                endpoint,
            )
