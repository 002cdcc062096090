"""A radio that is retuned in mid-run, seen through a real ZeroMQ stream."""

import json

import numpy as np
import zmq

from tests.sources.live.messages import tag_header
from tests.support import gaussian, records, started


def test_decisions_and_the_recording_name_the_band_of_their_own_samples(tmp_path):
    samples = (0.01 * gaussian(np.random.default_rng(0), 20_000)).astype(np.complex64)
    tags = (0, "rx_freq", 9e8), (10_000, "rx_freq", 8e8)
    with zmq.Context() as context, context.socket(zmq.PUSH) as sink:
        sink.linger, sink.sndtimeo = 0, 120_000
        port = sink.bind_to_random_port("tcp://127.0.0.1")
        with started(
            "run", f"zmq:tcp://127.0.0.1:{port}", "--rate", "1e4", "--frames", 20, "--jsonl", "-",
            "--publish", "tcp://127.0.0.1:*", "--record", tmp_path / "run", "--listen",
            "--set", "source.socket=pull", "--set", "source.frequency_hz=9e8",
            "--set", "frame.duration_s=0.1",
        ) as run:  # fmt: skip
            sink.send(tag_header(0, *tags) + samples.tobytes())
            log, errors = run.communicate(timeout=120)
    assert [x["timing"]["frequency_hz"] for x in records(log)] == [9e8] * 10 + [8e8] * 10, errors
    captures = json.loads((tmp_path / "run.sigmf-meta").read_text())["captures"]
    assert [(x["core:sample_start"], x["core:frequency"]) for x in captures] == [
        (0, 9e8),
        (10_000, 8e8),
    ]
