"""The flowgraphs under the real GNU Radio, against the real command."""

import os
import re
import shutil
import subprocess
import time

import numpy as np
import pytest

from sdr_cr import load_settings
from sdr_cr.simulation.loop import ClosedLoop
from tests.bands import band
from tests.soapy_driver import fake_radio, transmissions
from tests.support import COMMAND, ROOT, cli, free_endpoint, has_lines, records, started, wait_until

FOLDER = ROOT / "flowgraphs"
PYTHON = ["/usr/bin/python3", "-u"]


@pytest.fixture
def compiled(tmp_path, monkeypatch):
    if not shutil.which("grcc"):
        pytest.skip("needs GNU Radio")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("PYTHONPATH", raising=False)

    def compile_one(path):
        done = subprocess.run(
            [*PYTHON, shutil.which("grcc"), "-o", tmp_path, path], capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
        compile((script := tmp_path / f"{path.stem}.py").read_text(), script, "exec")
        return script

    return compile_one


@pytest.mark.slow
def test_the_transmitters_flowgraph_has_the_gate_that_is_tested_here(compiled, tmp_path):
    tested = {"file_to_sdr_cr", "radio_to_sdr_cr", "decisions_dry_run", "beam_from_sdr_cr"}
    tested.add("ofdm_link")
    assert {x.stem for x in FOLDER.glob("*.grc")} == {*tested, "decisions_to_transmitter"}
    names = ("decisions_to_transmitter", "decisions_dry_run")
    for name in names:
        compiled(FOLDER / f"{name}.grc")
    assert len({(tmp_path / f"{name}_gate.py").read_text() for name in names}) == 1


@pytest.mark.slow
def test_a_file_through_gnu_radio_gives_the_decisions_of_its_replay(compiled, tmp_path):
    band(np.arange(200) % 3 == 0, 2).astype(np.complex64).tofile(path := tmp_path / "x.cf32")
    script, endpoint = compiled(FOLDER / "file_to_sdr_cr.grc"), free_endpoint()
    flags = (
        "--rate", "1e5", "--channels", 2, "--listen", "--frames", 100, "--jsonl", "-",
        "--set", "sensing.noise_dbfs=-40", "--set", "frame.duration_s=0.01",
    )  # fmt: skip
    with started(
        script, "--path", path, "--endpoint", endpoint, "--samp-rate", "100k", command=PYTHON
    ):
        live = cli(
            "run",
            f"zmq:{endpoint}",
            *flags,
            "--set",
            "source.socket=pull",
            "--publish",
            free_endpoint(),
        )
    first, second = (
        [(x["frame"], x["occupancy"], x["energy_dbfs"]) for x in records(done.stdout)]
        for done in (live, cli("replay", path, *flags))
    )
    assert first == second


@pytest.mark.slow
def test_a_radio_through_gnu_radio(compiled):
    fake_radio()
    script, endpoint = compiled(FOLDER / "radio_to_sdr_cr.grc"), free_endpoint()
    radio = ("--driver", "fake", "--antenna", "A", "--samp-rate", "200k", "--endpoint", endpoint)
    flags = ("--rate", "2e5", "--channels", 2, "--listen", "--frames", 20, "--jsonl", "-")
    with started(script, *radio, command=PYTHON, stdout=None, stderr=None):
        done = cli("run", f"zmq:{endpoint}", *flags, "--publish", free_endpoint())
    assert np.median([x["energy_dbfs"] for x in records(done.stdout)]) == pytest.approx(
        -50, abs=0.2
    )


@pytest.mark.slow
def test_a_gnu_radio_transmitter_is_silent_until_it_is_told(compiled, tmp_path):
    fake_radio()
    script, endpoint = compiled(FOLDER / "decisions_to_transmitter.grc"), free_endpoint()
    sent = tmp_path / "sent"
    radio = ("--driver", f"fake,tx_file={sent}", "--antenna", "A", "--samp-rate", "50k")

    def powered():
        return [bool(write.samples.any()) for write in transmissions(sent)]

    with started(script, *radio, "--endpoint", endpoint, command=PYTHON, stdout=None, stderr=None):
        assert not any(wait_until(powered, 30))
        flags = ("--set", "frame.duration_s=0.4", "--pmt", endpoint, "--publish", free_endpoint())
        with started("run", "sim:", "--rate", "2e4", *flags):
            wait_until(lambda: any(powered()))
        wait_until(lambda: not any(powered()[-100:]))


@pytest.mark.slow
def test_decisions_set_gain_and_mute_and_the_watchdog_silences(compiled, tmp_path):
    script, endpoint = compiled(FOLDER / "decisions_dry_run.grc"), free_endpoint()
    log, sent = tmp_path / "log.jsonl", tmp_path / "sent.cf32"
    air = ("--rate", "2e4", "--set", "frame.duration_s=0.4", "--set", "sensing.duration_s=0.1")
    with started(
        script, "--endpoint", endpoint, "--path", sent, "--samp-rate", "50k", command=PYTHON
    ) as graph:
        wait_until(lambda: sent.exists() and sent.stat().st_size > 8000)
        assert not np.fromfile(sent, np.complex64).any()
        flags = ("--set", "primary.activity=0.5", "--pmt", endpoint, "--publish", free_endpoint())
        with started("run", "sim:", *air, *flags, "--jsonl", log):
            wait_until(has_lines(log, 10))
        killed_at = sent.stat().st_size // 8
        wait_until(lambda: sent.stat().st_size // 8 > killed_at + 50_000)
        graph.terminate()
        printed = graph.communicate()[0]
    gains = {round(float(x), 2) for x in re.findall(r"\(gain \. ([-\d.]+)\)", printed)}
    assert gains == {
        round(30 + 10 * np.log10(x["power_scale"]), 2) for x in records(log.read_text())
    }
    assert len(gains) >= 2
    on = np.fromfile(sent, np.complex64) != 0
    edges = np.flatnonzero(np.diff(on))
    assert len(edges) >= 16
    assert np.median(np.diff(edges)[::2]) / 50_000 == pytest.approx(0.278, abs=0.03)
    assert not on[killed_at + 25_000 :].any()


@pytest.mark.slow
def test_the_beam_goes_back_into_gnu_radio(compiled, tmp_path):
    script, endpoint, got = (
        compiled(FOLDER / "beam_from_sdr_cr.grc"),
        free_endpoint(),
        tmp_path / "got.cf32",
    )
    cli("simulate", "--frames", 100, "--set", "source.rate_hz=1e5", "--record", tmp_path / "air")
    replay = ("replay", tmp_path / "air.sigmf-meta", "--set", "frame.budget_s=10", "--beam-out")
    cli(*replay, tmp_path / "expected.cf32")
    expected = (tmp_path / "expected.cf32").read_bytes()
    with started(script, "--endpoint", endpoint, "--path", got, command=PYTHON):
        wait_until(got.exists)
        cli(*replay, f"zmq:{endpoint}", "--realtime")
        time.sleep(0.5)
    middle = got.read_bytes()[80_000:88_000]
    assert any(middle)
    assert middle in expected


@pytest.mark.slow
def test_the_companion_block(compiled, tmp_path):
    (home := tmp_path / ".grc_gnuradio").mkdir()
    for path in FOLDER.glob("sdr_cr_receiver.*"):
        shutil.copy(path, home)
    parts, values = [], {"source.rate_hz": 2e5, "source.channels": 2, "sensing.duration_s": 1e-3}
    list(ClosedLoop(load_settings(None, values), on_samples=parts.append).frames(20))
    np.concatenate(parts).tofile(tmp_path / "air.cf32")
    script, beam = (
        compiled(ROOT / "tests" / "flowgraphs" / "with_block.grc"),
        tmp_path / "beam.cf32",
    )
    with started(
        script, "--command", *COMMAND, command=PYTHON, cwd=tmp_path, env=os.environ
    ) as graph:
        wait_until(lambda: graph.poll() or (beam.exists() and beam.stat().st_size > 1_000_000))
        graph.terminate()
        printed, said = graph.communicate(timeout=30)  # which waits for sdr-cr as well
    assert "(occupancy . idle)" in printed, said
    assert "(occupancy . busy)" in printed
    assert np.mean(np.abs(np.fromfile(beam, np.complex64)) ** 2) > 1e-4
