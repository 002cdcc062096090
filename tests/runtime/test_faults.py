"""Slow, broken and hostile surroundings stall no decision and corrupt no file."""

import fcntl
import json
import os
import resource
import signal
import socket
import subprocess
import time

import numpy as np
import pytest
import sigmf
import zmq

from sdr_cr import Status, subscribe
from tests.bands import band, write_capture
from tests.support import (
    cli,
    free_endpoint,
    has_lines,
    records,
    started,
    wait_until,
    without_occasion,
)

pytestmark = pytest.mark.slow

PINNED = ("--set", "sensing.noise_dbfs=-40")
SIM = ("run", "sim:", "--rate", "2e5", "--set", "frame.duration_s=0.01")


@pytest.fixture
def replay(tmp_path):
    return [*write_capture(tmp_path / "x.cf32", band(np.arange(3000) % 7 == 0)), *PINNED]


@pytest.fixture
def context():
    context = zmq.Context()
    yield context
    context.destroy(linger=0)


def listening(context, endpoint, **options):
    subscriber = context.socket(zmq.SUB)
    for name, value in ({"rcvtimeo": 90_000} | options).items():
        setattr(subscriber, name, value)
    subscriber.subscribe("")
    subscriber.connect(endpoint)
    return subscriber


def test_a_plain_subscriber_gets_every_message_in_order(replay, context, tmp_path):
    endpoint, log = free_endpoint(), tmp_path / "log.jsonl"
    heard = {"decision": [], "beam": [], "status": []}
    with started(
        *replay, "--publish", endpoint, "--wait-for-subscriber", "--jsonl", log
    ) as process:
        wait_until(log.exists)
        time.sleep(0.6)
        assert log.read_text() == ""
        subscriber = listening(context, endpoint)
        while not heard["status"] or heard["status"][-1]["state"] != "finished":
            (frame,) = subscriber.recv_multipart()
            topic, _, body = frame.decode().partition(" ")
            heard[topic] += records(body)
        assert process.wait(30) == 0
    logged = records(log.read_text())
    for topic in ("decision", "beam"):
        assert [(x["sequence"], x["frame"]) for x in heard[topic]] == [(k, k) for k in range(3000)]
    merged = [
        without_occasion(a | b) for a, b in zip(heard["decision"], heard["beam"], strict=True)
    ]
    # What is known only when a frame has ended is in the log alone.
    at_end = dict.fromkeys(
        ["onset_sample", "onset_power_scale", "measured_sinr_db", "bit_error_rate"]
    )
    assert [x | at_end for x in merged] == [without_occasion(x) for x in logged]
    assert len({(x["schema"], x["run_id"]) for topic in heard.values() for x in topic}) == 1
    timing = heard["status"][-1]["timing"]
    latencies_s = [x["timing"]["latency_s"] for x in logged]
    assert timing["latency_p50_s"] == pytest.approx(np.median(latencies_s), rel=0.03)
    assert timing["latency_max_s"] == max(latencies_s)


def test_two_replays_give_the_same_records(replay):
    first, second = (records(cli(*replay, "--jsonl", "-").stdout) for _ in range(2))
    assert first[0]["run_id"] != second[0]["run_id"]
    assert list(map(without_occasion, first)) == list(map(without_occasion, second))


@pytest.mark.parametrize("vanishes", [False, True])
def test_a_stalled_or_vanishing_subscriber(replay, context, tmp_path, vanishes):
    endpoint, log = free_endpoint(), tmp_path / "log.jsonl"
    flags = ("--publish", endpoint, "--wait-for-subscriber", "--set", "frame.duration_s=1e-4")
    with started(*replay, *flags, "--jsonl", log) as process:
        subscriber = listening(context, endpoint, rcvhwm=1, rcvbuf=4096)
        wait_until(has_lines(log, 10))
        if vanishes:
            subscriber.close(linger=0)
        assert process.wait(90) == 0
    assert len(records(log.read_text())) == 30_000


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_run_with_its_files_whole(context, tmp_path, number):
    endpoint, log = free_endpoint(), tmp_path / "log.jsonl"
    with started(
        *SIM, "--publish", endpoint, "--jsonl", log, "--record", tmp_path / "r"
    ) as process:
        stalled = listening(context, endpoint, rcvhwm=1, rcvbuf=4096)
        wait_until(has_lines(log, 30))
        process.send_signal(number)
        summary, said = process.communicate(timeout=20)
        stalled.close(linger=0)
    logged = records(log.read_text())
    assert (process.returncode, "Traceback" in said) == (0, False)
    assert f"frames   {len(logged):,}:" in summary
    assert [x["sequence"] for x in logged] == list(range(len(logged)))
    sigmf.fromfile(tmp_path / "r.sigmf-meta").validate()


@pytest.mark.parametrize(
    "arguments",
    [
        ("simulate", "--frames", "10000000"),
        ("evaluate", "--out", "figures"),
        ("replay", "-", "--format", "cf32", "--rate", "1e6"),
        ("monitor", "--port", "0", "--no-browser", "ipc://nobody"),
        ("demo", "--frames", "100000"),
        ("record", "zmq:ipc://nobody", "--rate", "1e6", "--out", "r"),
        ("calibrate", "zmq:ipc://nobody", "--rate", "1e6", "--out", "c.json"),
    ],
    ids=lambda arguments: arguments[0],
)
def test_ctrl_c_ends_any_command(tmp_path, arguments):
    with started(
        *arguments, stdin=subprocess.PIPE, cwd=tmp_path, start_new_session=True
    ) as process:
        time.sleep(3)
        os.killpg(process.pid, signal.SIGINT)
        assert process.wait(20) in (0, 130)
        assert "Traceback" not in process.stderr.read()  # which also waits for any child


def small_disk():
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000))


def test_a_full_disk_cuts_the_files_short_but_not_the_decisions(tmp_path):
    endpoint, log = free_endpoint(), tmp_path / "log.jsonl"
    cli(*SIM, "--frames", 1, "--publish", endpoint)  # so that the kernels are in the cache
    flags = ("--publish", endpoint, "--wait-for-subscriber", "--frames", 400)
    files = ("--jsonl", log, "--record", tmp_path / "r", "--beam-out", "/dev/full")
    with started(*SIM, *flags, *files, preexec_fn=small_disk) as process:
        last = list(subscribe(endpoint, ("status",), timeout_s=90))[-1]
        said = process.communicate(timeout=30)[1]
    assert last.counts.frames + last.timing.dropped_frames == 400
    assert (process.returncode, last.state) == (1, "failed")
    assert said.count("is cut short") == 3
    assert 50 < len(records(log.read_text())) < 400
    recording = sigmf.fromfile(tmp_path / "r.sigmf-meta")
    recording.validate()
    assert (tmp_path / "r.sigmf-data").stat().st_size == 32 * recording.sample_count > 0


def test_a_closed_pipe_ends_a_run_that_has_no_other_output(replay):
    with started(*replay, "--realtime", "--jsonl", "-") as process:
        assert json.loads(process.stdout.readline())["frame"] == 0
        process.stdout.close()
        said = process.stderr.read()
    assert "Traceback" not in said
    assert "Exception" not in said
    assert "frames   3,000" not in said


@pytest.mark.parametrize("closed", [False, True])
def test_a_stalled_or_closed_pipe_holds_up_no_decision(closed):
    endpoint = free_endpoint()
    flags = ("--publish", endpoint, "--wait-for-subscriber", "--frames", 300, "--jsonl", "-")
    with started(*SIM, *flags) as process:
        if closed:
            process.stdout.close()
        last = list(subscribe(endpoint, "status", timeout_s=90))[-1]
        assert process.wait(30) == (0 if closed else 1)
        assert closed or 10 < len(records(process.stdout.read())) < 300
    assert last.counts.frames + last.timing.dropped_frames == 300


def test_a_port_in_use_touches_no_file(replay, tmp_path):
    (log := tmp_path / "log.jsonl").write_text('{"schema": "an earlier log"}')
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert "already in use" in cli(*replay, "--publish", port, "--jsonl", log, status=1).stderr
        assert "already in use" in cli("monitor", "--port", port, status=1).stderr
    assert "earlier" in log.read_text()


def test_garbage_on_the_publishers_port(context):
    endpoint, rng = free_endpoint(), np.random.default_rng(0)
    with started(*SIM, "--publish", endpoint, "--frames", 300, "--wait-for-subscriber") as process:
        messages = subscribe(endpoint, ("decision", "status"), timeout_s=90)
        next(messages)
        raw = context.socket(zmq.XSUB)
        raw.connect(endpoint)
        for size in (1, 11, 64, 5000):
            raw.send(rng.bytes(size))
            with socket.create_connection(("127.0.0.1", int(endpoint.split(":")[-1]))) as peer:
                peer.send(rng.bytes(size))
        last = [x for x in messages if isinstance(x, Status)][-1]
        assert process.wait(30) == 0
    assert last.counts.frames + last.timing.dropped_frames == 300


def test_no_output_overwrites_an_input_or_a_recording(replay, tmp_path):
    capture, other = replay[1], tmp_path / "other.cf32"
    before, link = capture.read_bytes(), tmp_path / "link.jsonl"
    link.symlink_to(capture)
    other.write_bytes(b"precious")
    replay = [word for word in replay if word != "--listen"]
    for flags, said in (
        (("--jsonl", link, "--overwrite"), "would overwrite the input"),
        (("--beam-out", capture, "--overwrite"), "would overwrite the input"),
        (("--beam-out", other), "--overwrite"),
        (("--jsonl", other), "--overwrite"),
        (("--publish", f"ipc://{other}"), "would delete"),
        (("--jsonl", tmp_path / "a", "--beam-out", tmp_path / "a"), "would overwrite the output"),
    ):
        assert said in cli(*replay, *flags, status=2).stderr
    assert (capture.read_bytes(), other.read_bytes()) == (before, b"precious")
    cli(*replay, "--beam-out", other, "--overwrite", "--frames", 1)
    assert other.read_bytes() != b"precious"


def test_a_terminal_that_is_paused_holds_up_no_decision():
    endpoint, (reader, writer) = free_endpoint(), os.pipe()
    flags = (
        "--publish",
        endpoint,
        "--wait-for-subscriber",
        "--frames",
        200,
        "--beam-out",
        "/dev/full",
    )
    with started(*SIM, *flags, stderr=writer), open(reader) as said:
        next(line for line in said if "Waiting for a subscriber" in line)
        os.write(writer, b"x" * fcntl.fcntl(writer, fcntl.F_SETPIPE_SZ, 4096))
        last = list(subscribe(endpoint, "status", timeout_s=30))[-1]
    os.close(writer)
    assert last.counts.frames + last.timing.dropped_frames == 200
    assert any("/dev/full" in warning for warning in last.warnings)
