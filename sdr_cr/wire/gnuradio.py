"""What a run sends to GNU Radio's own ZeroMQ blocks, each on a socket of its own."""

import time

import zmq

from sdr_cr.arrays import Complex64
from sdr_cr.messages import Decision
from sdr_cr.wire import pmt
from sdr_cr.wire.server import Server


class PmtPublisher:
    """One PMT dictionary for each decision, for a ZMQ SUB Message Source."""

    def __init__(self, server: Server, endpoint: str) -> None:
        self._socket = server.bind(zmq.PUB, endpoint, queue_messages=64)

    def decision(self, decision: Decision) -> None:
        # An unpaced replay has no place in time, so its decisions are given as long expired.
        start_s, rate_hz = decision.timing.frame_start_unix_s or 0.0, decision.rate_hz
        burst_s = (decision.sensing_samples + decision.guard_samples) / rate_hz
        power_scale = decision.power_scale
        if decision.reaction_s is not None:
            # No onsets go out on this socket, so its readers get the power that needs no reaction.
            power_scale = min(power_scale, decision.underlay_power_scale or 0.0)
        fields = {
            "run_id": decision.run_id,
            "frame": decision.frame,
            "occupancy": decision.occupancy,
            "power_scale": power_scale,
            "sent_unix_s": time.time(),
            "start_unix_s": start_s + burst_s,
            "end_unix_s": start_s + decision.frame_samples / rate_hz,
        }
        self._socket.send(pmt.serialize(fields))


class StreamPublisher:
    """Bare complex64 samples, for a ZMQ SUB Source without tags."""

    def __init__(self, server: Server, endpoint: str) -> None:
        self._socket = server.bind(zmq.PUB, endpoint, queue_messages=256)

    def samples(self, samples: Complex64) -> None:
        self._socket.send(samples.tobytes())
