"""The same samples give the same records, however they come."""

import threading

import numpy as np
import pytest
import zmq

from tests.soapy_driver import fake_radio
from tests.sources.live.messages import tag_header
from tests.support import cli, free_endpoint, gaussian, records, sets

FRAMES, FRAME = 8, 5000
ARGUMENTS = [
    *("--rate", "1kHz", "--channels", 2, "--frames", FRAMES, "--jsonl", "-"),
    *sets(
        {
            "frame.duration_s": 5,  # unpaced, so that no stall of the host drops a frame
            "frame.budget_s": 60,  # lateness is the host's doing, not the source's
            "sensing.duration_s": 0.5,
            "sensing.noise_dbfs": -50,
            "design.replan": False,  # live, a new plan takes effect whenever it is ready
            "source.socket": "pull",
            "source.timeout_s": 60,
        }
    ),
]


def outcome(*command):
    lines = records(cli(*command, *ARGUMENTS).stdout)
    return [{k: v for k, v in line.items() if k not in ("run_id", "timing")} for line in lines]


@pytest.mark.slow
def test_by_file_by_zeromq_and_by_soapysdr(tmp_path):
    rng = np.random.default_rng(1)
    busy = np.repeat([0, 1, 1, 0, 0, 1, 0, 1, 0], FRAME)[:, None]
    samples = gaussian(rng, len(busy), 2) * 10**-2.5 + busy * gaussian(rng, len(busy), 1) * 0.02
    samples = samples.astype(np.complex64)
    samples.tofile(path := tmp_path / "band.cf32")
    radio = fake_radio(file=path, max_read=333, loop=0, paced=0)

    by_file = outcome("replay", path, "--format", "cf32")
    assert [line["occupancy"] == "busy" for line in by_file] == list(busy[::FRAME, 0][:FRAMES])
    assert outcome("run", radio, "--publish", free_endpoint()) == by_file

    endpoint = free_endpoint()
    with zmq.Context() as context, context.socket(zmq.PUSH) as sink:
        sink.linger, sink.sndtimeo = 0, 200_000
        sink.bind(endpoint)

        def send():
            for at in range(0, len(samples), 1234):
                sink.send(tag_header(at) + samples[at : at + 1234].tobytes())

        sender = threading.Thread(target=send, daemon=True)
        sender.start()
        assert outcome("run", f"zmq:{endpoint}", "--publish", free_endpoint()) == by_file
        sender.join()
