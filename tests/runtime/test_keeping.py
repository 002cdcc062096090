"""Nothing that the user already had is lost to a second run, an overwrite or a kill."""

import json
import logging
import signal
import socket
import threading
import time
from contextlib import closing
from datetime import datetime

import numpy as np
import pytest
import sigmf
import zmq

from sdr_cr import InputError, RunError, load_settings, subscribe
from sdr_cr.outputs import Claim, check_outputs, replacing
from sdr_cr.sources.base import Block, SourceInfo
from sdr_cr.storage.calibration_file import Calibration
from sdr_cr.storage.recorder import Recorder
from sdr_cr.storage.writers import WholeFile
from sdr_cr.wire.control import ControlServer, control
from sdr_cr.wire.security import make_keys
from sdr_cr.wire.server import Server
from tests.sources.live.messages import tag_header
from tests.support import ROOT, cli, free_endpoint, has_lines, records, started, wait_until

SIM = ("run", "sim:", "--rate", "2e5", "--set", "frame.duration_s=0.01")
INFO = SourceInfo(name="test", rate_hz=1e3, channels=1)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def record(name, value, count=100):
    with closing(Recorder(name, INFO, {}, threading.Event(), patient=True)) as recorder:
        recorder.samples(np.full((count, 1), value, np.complex64))


@pytest.mark.slow
def test_a_second_run_is_refused_what_the_first_is_using(tmp_path):
    log, ipc = tmp_path / "log.jsonl", "ipc://run.ipc"
    taken = ("--jsonl", log), ("--record", "r"), ("--beam-out", "y.cf32")
    with started(*SIM, "--publish", ipc, *sum(taken, ()), cwd=tmp_path) as first:
        wait_until(has_lines(log, 5))
        for flags in taken:
            second = (*SIM, "--publish", free_endpoint(), *flags, "--overwrite")
            assert "in use by another run" in cli(*second, cwd=tmp_path, status=2).stderr
        assert "already in use" in cli(*SIM, "--publish", ipc, cwd=tmp_path, status=1).stderr
        heard = next(subscribe(f"ipc://{tmp_path}/run.ipc", timeout_s=30))
        first.kill()
    earlier = log.read_text()
    logged = records(earlier)
    assert [x["sequence"] for x in logged] == list(range(len(logged)))
    assert {x["run_id"] for x in logged} == {heard.run_id}
    # The kill leaves neither a lock nor a socket in the way, and the next run keeps the log.
    said = cli(*SIM, "--publish", ipc, "--jsonl", log, "--frames", 2, cwd=tmp_path).stderr
    assert "log.jsonl.~1~" in said
    assert (tmp_path / "log.jsonl.~1~").read_text() == earlier
    assert len(records(log.read_text())) == 2


def test_a_file_stays_claimed_when_its_content_is_replaced(tmp_path):
    (path := tmp_path / "log").write_bytes(b"old")
    path.chmod(0o600)
    (link := tmp_path / "link").symlink_to(path)
    with closing(WholeFile(str(link))) as file, path.open("rb") as reader:
        for written, expected in (([], b"old"), ([b"", b"new", b"er"], b"newer")):
            file.append(written)
            assert path.read_bytes() == expected
            with pytest.raises(InputError, match="in use"):
                Claim(path)
            with pytest.raises(InputError, match="in use"):
                check_outputs([path], (), replace=True)
        assert reader.read() == b"old"  # as a replay of the old file would
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o600
    assert set(contents(tmp_path)) == {"log", "link"}


def test_every_earlier_log_is_kept(tmp_path):
    for text in (b"a", b"b", b"c"):
        with closing(WholeFile(str(tmp_path / "log"), keep_earlier=True)) as file:
            file.append([text])
    assert contents(tmp_path) == {"log.~1~": b"a", "log.~2~": b"b", "log": b"c"}


def test_a_text_file_is_replaced_whole_through_a_link(tmp_path):
    (path := tmp_path / "a.json").write_text("old")
    (link := tmp_path / "link").symlink_to(path)
    with pytest.raises(ZeroDivisionError), replacing(link) as file:
        file.write(f"{file.write('half') / 0}")
    assert path.read_text() == "old"
    with replacing(link) as file:
        file.write("new")
    assert (link.is_symlink(), contents(tmp_path)) == (True, {"a.json": b"new", "link": b"new"})


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_silent_source_leaves_the_old_recording(tmp_path, number):
    record(tmp_path / "r", 1)
    before = contents(tmp_path)
    flags = ("--rate", "1e6", "--out", "r", "--overwrite")
    with started("record", "zmq:ipc://nobody", *flags, cwd=tmp_path) as process:
        next(line for line in process.stderr if "Nothing comes" in line)
        process.send_signal(number)
        process.wait(30)
    assert contents(tmp_path) == before


def test_a_recording_is_replaced_at_its_first_sample_and_an_empty_one_leaves_nothing(tmp_path):
    record(tmp_path / "r", 1, count=0)
    assert contents(tmp_path) == {}
    record(tmp_path / "r", 1)
    record(tmp_path / "r", 2, count=7)
    assert sigmf.fromfile(tmp_path / "r.sigmf-meta").read_samples().tolist() == [2] * 7
    assert set(contents(tmp_path)) == {"r.sigmf-data", "r.sigmf-meta"}


@pytest.mark.slow
@pytest.mark.parametrize("command", [("record", "--out"), ("run", "--listen", "--record")])
def test_a_late_stream_is_recorded_with_its_own_time_and_frequency(tmp_path, command):
    endpoint = free_endpoint()
    limit = ("--duration", "100ms") if command[0] == "record" else ("--frames", 1)
    limit += () if command[0] == "record" else ("--publish", free_endpoint())
    flags = (f"zmq:{endpoint}", "--rate", "1e5", "--set", "source.socket=pull", *limit)
    with (
        started(*command, tmp_path / "r", *flags) as process,
        zmq.Context() as context,
        context.socket(zmq.PUSH) as sink,
    ):
        next(line for line in process.stderr if "Nothing comes" in line)
        sink.linger, sent_s = 0, time.time()
        sink.bind(endpoint)
        head = tag_header(0, (0, "rx_freq", 433.92e6), (0, "rx_time", (12, 0.5)))
        for first in range(0, 20_000, 1000):
            sink.send((tag_header(first) if first else head) + np.ones(1000, "c8").tobytes())
        assert process.wait(60) == 0
    recording = sigmf.fromfile(tmp_path / "r.sigmf-meta")
    recording.validate()
    (capture,) = recording.get_captures()
    assert capture["core:frequency"] == 433.92e6
    assert capture["sdr_cr:device_time_ns"] == 12_500_000_000
    assert (
        sent_s - 0.011 < datetime.fromisoformat(capture["core:datetime"]).timestamp() < time.time()
    )


def test_a_radio_that_knows_the_time_of_day_dates_the_recording(tmp_path):
    seconds = int(time.time()) - 60
    with closing(Recorder(tmp_path / "r", INFO, {}, threading.Event(), patient=True)) as recorder:
        recorder.block(Block(np.ones((5, 1), "c8"), device_time_ns=seconds * 10**9))
    (capture,) = json.loads((tmp_path / "r.sigmf-meta").read_text())["captures"]
    assert datetime.fromisoformat(capture["core:datetime"]).timestamp() == seconds


def test_another_programs_socket_is_not_taken(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as other, closing(Server()) as server:
        other.bind("theirs")
        with pytest.raises(RunError, match="already in use"):
            server.bind(zmq.PUB, "ipc://theirs")
        server.bind(zmq.PUB, "ipc://ours")
        with pytest.raises(RunError, match="already in use"):
            server.bind(zmq.ROUTER, "ipc://ours")


def test_stray_files_among_the_keys_are_named_and_passed_over(tmp_path, caplog):
    keys, endpoint, asked = tmp_path / "keys", free_endpoint(), []
    (keys / "folder.key").mkdir(parents=True)
    (keys / "license.key").write_text("ABCD-1234\n")
    (keys / "bare.key").write_text("public-key = none\n")
    (keys / "tls.key").write_bytes(bytes(range(256)))
    make_keys(keys)
    make_keys(tmp_path / "strangers")
    (tmp_path / "strangers/server.key").write_bytes((keys / "server.key").read_bytes())
    before = contents(keys)
    with pytest.raises(InputError, match="already holds keys"):
        make_keys(keys)
    assert contents(keys) == before
    with closing(Server(keys)) as server, closing(ControlServer(server, endpoint, asked.append)):
        control(endpoint, {"a": 1}, keys=keys, timeout_s=30)
        with pytest.raises(RunError):
            control(endpoint, {"b": 2}, keys=tmp_path / "strangers", timeout_s=0.3)
    assert asked == [{"a": 1}]
    named = {name for name in (*before, "folder.key") if f"{name} is not" in caplog.text}
    assert named == {"folder.key", "license.key", "bare.key", "tls.key"}


@pytest.mark.parametrize("succeeded", [False, True])
def test_subscribe_ends_though_the_last_status_was_lost(succeeded):
    line = (ROOT / "tests/released/1/log.jsonl").read_text().splitlines()[0]
    endpoint = free_endpoint()

    def publish(run_id, count):
        message = b"decision " + json.dumps(json.loads(line) | {"run_id": run_id}).encode()
        with zmq.Context() as context, context.socket(zmq.XPUB) as publisher:
            publisher.linger, publisher.rcvtimeo = 300, 30_000
            publisher.bind(endpoint)
            publisher.recv(), publisher.recv()  # the two topics
            for _ in range(count):
                publisher.send(message)

    (run := threading.Thread(target=publish, args=("first", 5 if succeeded else 20_000))).start()
    messages = subscribe(endpoint)
    next(messages)
    run.join()
    if succeeded:
        (run := threading.Thread(target=publish, args=("second", 5))).start()
    assert {x.run_id for x in messages} == {"first"}
    run.join()


@pytest.mark.parametrize("version", ["1", 1.0, "1.0", 2, "2", "one", None, True])
def test_a_version_as_an_editor_may_write_it(tmp_path, version):
    stored = json.loads((ROOT / "tests/released/1/calibration.json").read_text())
    (path := tmp_path / "c.json").write_text(json.dumps(stored | {"version": version}))
    radio = stored["radio"]
    info = SourceInfo(name="x", rate_hz=radio["rate_hz"], channels=radio["channels"])
    if str(version).startswith("1"):
        assert Calibration.read(path, info).noise.colour == stored["noise"]["colour"]
    else:
        with pytest.raises(InputError, match="Upgrade" if str(version) == "2" else "Set it to 1"):
            Calibration.read(path, info)


@pytest.mark.parametrize("text", ["", "\ufeff# to do\n", 'version = "1"\n[frame]\n'])
def test_a_settings_file_that_sets_nothing_is_named_once(tmp_path, caplog, text):
    (path := tmp_path / "a.toml").write_text(text)
    assert load_settings(path) == load_settings(path) == load_settings()
    assert [(x.levelno, "a.toml sets nothing" in x.message) for x in caplog.records] == [
        (logging.WARNING, True)
    ]
