"""`sdr-cr transmit`, following a publisher that the test holds."""

import contextlib
import json
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import zmq

from sdr_cr.messages import Timing
from sdr_cr.transmitter import Burst, TransmitController, following
from sdr_cr.wire import security
from sdr_cr.wire.codec import encode
from tests.soapy_driver import events, fake_radio, transmissions
from tests.support import COMMAND, ROOT, cli, free_endpoint, sets, started, wait_until
from tests.transmitter.decisions import decision, onset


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


@pytest.mark.realtime
def test_the_dry_run_prints_onsets_and_falls_back_after_a_slow_one(tmp_path):
    promise = sets({"transmitter.reaction_s": 0.002})
    bold = {"reaction_s": 0.002, "underlay_power_scale": 0.2}
    with transmit(tmp_path, "--frames", 2, *promise) as (process, publisher):
        publisher.send(long_frame(**bold))
        time.sleep(0.05)
        publisher.send(encode(onset()))
        timing = Timing(frame_start_unix_s=time.time() - 0.002)
        publisher.send(encode(decision(1, frame_samples=2 * 10**8, timing=timing, **bold)))
        output, errors = process.communicate(timeout=60)
    first, reaction, second, summary, _ = output.splitlines()
    assert first.endswith("at power_scale 1")
    assert reaction.startswith("frame 0: onset at sample 8200, power_scale at most 0.1 after ")
    assert second.endswith("at power_scale 0.2")
    assert summary.startswith("1 onsets obeyed")
    assert "over the 2 ms of transmitter.reaction_s" in errors


@pytest.mark.realtime
def test_on_the_air_a_fed_burst_is_cut_in_flight_and_the_feeder_is_told(tmp_path):
    feed, count = free_endpoint(), 4_000_000
    flags = ("--on-air", "--feed", feed, *sets({"transmitter.reaction_s": 0.05}))
    with (
        transmit(tmp_path, *flags, clock=0) as (_, publisher),
        zmq.Context() as context,
        context.socket(zmq.REQ) as feeder,
    ):
        feeder.linger, feeder.rcvtimeo = 0, 60_000
        feeder.connect(feed)

        def ask(*frames):
            feeder.send_multipart(frames)
            return json.loads(feeder.recv())

        assert ask(*[np.full(count // 40, 30, np.complex64)] * 40)["ok"]
        publisher.send(long_frame(reaction_s=0.05, underlay_power_scale=0.2))
        wait_until(lambda: len(transmissions(tmp_path / "air")) > 2)
        publisher.send(encode(onset(onset_power_scale=0.0)))
        (report,) = wait_until(lambda: ask(b"")["reports"])
    air = np.concatenate([piece.samples for piece in transmissions(tmp_path / "air")])
    assert report["sent_samples"] == report["cut_sample"] == np.count_nonzero(air) - 64 < count
    assert report["gain"] == pytest.approx(1 / 30)
    assert np.abs(air).max() == pytest.approx(10**-0.3)


@pytest.mark.parametrize(("step_s", "word"), [(-3600, "back"), (3600, "forward")])
def test_following_resumes_after_the_hosts_clock_steps_and_names_the_step(
    monkeypatch, caplog, step_s, word
):
    class Clock:
        """Stands in for `time`. The publisher moves it, as each frame begins."""

        now_s = stepped_s = 0.0

        def time(self):
            return 1e6 + self.now_s + self.stepped_s

        def monotonic(self):
            return self.now_s

    monkeypatch.setattr(following, "time", clock := Clock())
    endpoint = free_endpoint()
    with zmq.Context() as context, context.socket(zmq.XPUB) as publisher:
        publisher.linger, publisher.rcvtimeo = 0, 60_000
        publisher.bind(endpoint)

        def publish(frame):
            while frame == 0 and publisher.recv() != b"\x01decision ":
                pass
            clock.now_s, clock.stepped_s = 0.02 * frame, step_s if frame else 0
            timing = Timing(frame_start_unix_s=clock.time() - 0.0025)
            publisher.send(encode(decision(frame, timing=timing)))

        with contextlib.closing(
            following.follow(endpoint, None, TransmitController(), None)
        ) as answers:
            for frame in range(3):
                (thread := threading.Thread(target=publish, args=[frame])).start()
                answer, sent = next(answers)
                thread.join()
                assert (type(answer), sent) == (Burst, 11_000)
    assert caplog.text.count("stepped") == caplog.text.count(f"{word} by 3600.000 s") == 1


@pytest.mark.slow
def test_the_manuals_feeder_feeds_a_dry_run_of_the_simulator():
    code = (ROOT / "docs" / "transmitter.md").read_text().split("```py\n")[1].split("```")[0]
    endpoint, feed = free_endpoint(), free_endpoint()
    flags = ("--rate", "1e5", "--set", "frame.duration_s=0.1", "--publish", endpoint)
    with started("run", "sim:", *flags), started("transmit", endpoint, "--feed", feed) as process:
        assert process.stdout.readline().startswith("frame ")
        done = subprocess.run(
            [sys.executable, "-c", code.replace("tcp://127.0.0.1:5760", feed)],
            capture_output=True,
            text=True,
            timeout=90,
        )
    reports = [line.split() for line in done.stdout.splitlines()]
    assert [int(number) for number, _, _ in reports[:10]] == list(range(10)), done.stderr
    assert max(int(sent) for _, sent, _ in reports) > 7000
