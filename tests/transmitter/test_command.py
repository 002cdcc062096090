"""`sdr-cr transmit`, following a publisher that the test holds."""

import contextlib
import signal
import subprocess
import time

import numpy as np
import pytest
import zmq

from sdr_cr.messages import Timing
from sdr_cr.wire import security
from sdr_cr.wire.codec import encode
from tests.soapy_driver import events, fake_radio, transmissions
from tests.support import COMMAND, cli, free_endpoint, sets
from tests.transmitter.decisions import decision


def long_frame(frame=0, **changes):
    """A decision that stays valid for 100 s."""
    timing = Timing(frame_start_unix_s=time.time() - 0.002)
    return encode(decision(frame, frame_samples=10**8, timing=timing, **changes))


@contextlib.contextmanager
def transmit(tmp_path, *arguments, keys=None, **radio):
    """Yield the command and the publisher, once the one has subscribed to the other."""
    settings = {
        "source.rate_hz": 1e6,
        "source.frequency_hz": 915e6,
        "transmitter.gain_db": 10,
        "transmitter.uri": fake_radio(tx_file=tmp_path / "air", log=tmp_path / "log", **radio),
    }
    endpoint = free_endpoint()
    with zmq.Context() as context, context.socket(zmq.XPUB) as publisher:
        publisher.linger, publisher.rcvtimeo = 0, 60_000
        if keys:
            publisher.curve_secretkey = security.load_key(keys / "server.key_secret")[1]
            publisher.curve_server = True
        publisher.bind(endpoint)
        command = [*COMMAND, "transmit", endpoint, *sets(settings), *map(str, arguments)]
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        ) as process:
            try:
                while publisher.recv() != b"\x01decision ":
                    pass
                yield process, publisher
            finally:
                process.kill()


def test_the_default_is_a_dry_run_which_explains_each_silence(tmp_path):
    security.make_keys(keys := tmp_path / "keys")
    with transmit(tmp_path, "--frames", 6, "--keys", keys, keys=keys) as (process, publisher):
        publisher.send(b"decision {")
        publisher.send_multipart([long_frame(), b"more"])
        publisher.send(encode(decision(timing=Timing())))
        publisher.send(long_frame(power_scale=0.5))
        publisher.send(long_frame())
        publisher.send(long_frame(1, run_id="theirs"))
        output, errors = process.communicate(timeout=60)
    lines = output.splitlines()
    assert process.returncode == 0, errors
    assert lines.pop(3).endswith("samples at power_scale 0.5")
    assert lines == [
        "frame ?: silent (malformed)",
        "frame ?: silent (malformed)",
        "frame 0: silent (untimed)",
        "frame 0: silent (repeated)",
        "frame 1: silent (foreign)",
        "1 bursts planned; 5 silent, 2 malformed, 1 untimed, 1 repeated, 1 foreign",
    ]
    assert "--realtime" in errors
    assert not (tmp_path / "log").exists()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=lambda n: n.name)
def test_a_signal_ends_a_burst_and_closes_the_radio(tmp_path, number):
    np.full(10, 2j, np.complex64).tofile(payload := tmp_path / "payload.cf32")
    with transmit(tmp_path, "--on-air", "--payload", payload, clock=0) as (process, publisher):
        publisher.send(long_frame())
        while len(transmissions(tmp_path / "air")) < 2:
            assert process.poll() is None
            time.sleep(0.01)
        process.send_signal(number)
        errors = process.communicate(timeout=60)[1]
    assert (process.returncode, "Traceback" in errors) == (0, False)
    _, second, *_, last = transmissions(tmp_path / "air")
    assert np.allclose(second.samples, 1j * 10**-0.3)
    assert (list(last.samples), last.ends_burst) == ([0], True)
    assert last.start_ns < time.time_ns() + 60e6  # no more than that was left in the queue
    assert events(tmp_path / "log")[-3:] == ["deactivate", "close stream", "close"]


def test_going_on_the_air_takes_no_defaults():
    errors = cli("transmit", free_endpoint(), "--on-air", status=2).stderr
    assert "transmitter.uri, transmitter.gain_db, source.frequency_hz, source.rate_hz" in errors
