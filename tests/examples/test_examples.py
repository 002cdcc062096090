"""The scripts in examples/, run as their own first lines say."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest

import sdr_cr
from tests.support import ROOT, cli, free_endpoint, records, sets, started

EXAMPLES = ROOT / "examples"
OWN = {
    "detector": f"{EXAMPLES}/detector.py:energy",
    "beamformer": f"{EXAMPLES}/beamformer.py:mvdr",
    "policy": f"{EXAMPLES}/policy.py:hold_off",
}
FLAGS = [word for role, name in OWN.items() for word in (f"--{role}", name)]
SMALL = {"source.rate_hz": 1e5, "frame.duration_s": 0.01}


def script(name, *arguments, **options):
    command = [sys.executable, EXAMPLES / name, *arguments]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=120, check=True, **options
    )


@pytest.mark.parametrize("role", [*OWN, "on_frame"])
def test_an_algorithm_takes_at_most_ten_lines(role):
    assert len((EXAMPLES / f"{role}.py").read_text().splitlines()) <= 10


@pytest.mark.slow
def test_all_three_run_through_simulate_and_replay_and_keep_the_target(tmp_path):
    air, log = tmp_path / "air", tmp_path / "run.jsonl"
    flags = ("--frames", 1000, "--record", air, "--json", *sets(SMALL), *FLAGS)
    simulated = json.loads(cli("simulate", *flags).stdout)
    assert simulated["intervals"]["outage"][0] <= 0.02

    on_frame = ("--on-frame", f"{EXAMPLES}/on_frame.py:print_level")
    done = cli("replay", f"{air}.sigmf-meta", "--jsonl", log, *FLAGS, *on_frame)
    frames = records(log.read_text())
    assert [x for x in frames if "user_error" in x["flags"]] == []
    assert len(re.findall(r"frame \d+: -\d+\.\d dBFS", done.stdout)) > 900

    # The replay is scored from the recording's own truth, and the powers that it logged.
    notes = json.loads(air.with_suffix(".sigmf-meta").read_text())["annotations"]
    powers = np.array([x["power_scale"] for x in frames])
    met = powers[[note["sdr_cr:frame"] for note in notes]]
    assert len(met) > 200
    assert sdr_cr.outage(sdr_cr.load_settings(), met).mean() <= 0.02
    idle = np.array([x["occupancy"] == "idle" for x in frames])
    third_idle = np.convolve(idle, np.ones(3))[: len(idle)] == 3
    assert powers[~third_idle].max() <= 0.1
    assert np.median(powers[third_idle]) > 0.9


@pytest.mark.slow
def test_the_notebook(tmp_path):
    np.full(500, 0.1, np.complex64).tofile(capture := tmp_path / "a.sigmf-data")
    header = {"core:datatype": "cf32_le", "core:sample_rate": 1e3}
    capture.with_suffix(".sigmf-meta").write_text(json.dumps({"global": header, "captures": []}))
    printed = script("notebook.py", capture).stdout
    assert "power 1.0 of peak: outage 31." in printed
    assert "0.5 s at -20.0 dBFS" in printed
    planned, measured = map(float, re.findall(r"([\d.]+) bit/s/Hz", printed))
    assert measured == pytest.approx(planned, rel=0.05)


@pytest.mark.slow
def test_the_reporter_lowers_the_power_of_a_live_run():
    out, control = free_endpoint(), free_endpoint()
    with started("run", "sim:", "--rate", "1e5", "--publish", out, "--control", control):
        decisions = sdr_cr.subscribe(out, timeout_s=90)
        before = next(decisions).underlay_power_scale
        done = script("feedback.py", control, input="ok\nok\nok\nlost\n" * 100)
        counts = np.array(re.findall(r"(\d+) of (\d+) lost", done.stdout), int)
        assert counts.sum(axis=0).tolist() == [100, 400]
        assert any(
            decision.underlay_power_scale < before / 2
            for decision, _ in zip(decisions, range(2000), strict=False)
        )
    assert "No run answered" in script("feedback.py", control, input="ok\n").stderr
