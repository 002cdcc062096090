"""The closed loop through the real libuhd, judged by the stand-ins' own records of the air.

A host that stalls costs beams and time, whatever the product does. So a figure of that kind gets
up to `TRIES` runs to reach its target. What protects the primary must hold in every one of them,
and a command that crashes or stops with an error fails its test at once.
"""

import json
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from tests.rigs.loops import CONFIG, FRAME_S, OWN, Loop, back_off_times_s
from tests.rigs.workbench import Host
from tests.support import ROOT, cli, records, sets, wait_until

pytestmark = [pytest.mark.slow, pytest.mark.realtime]

TRIES = 4
FAILED_BY_A_STALL = {"rate", "loss"}  # the only rows of `check` that may fail and be tried again
MEASURED_S = 2.0, 5.0
POLICY = f"""
def pause(decision):
    return 0.0 if decision.frame >= {round(MEASURED_S[1] / FRAME_S)} and decision.frame % 2 else 1.0
"""


@pytest.mark.parametrize(
    ("arrangement", "rig"),
    [
        ("host clocks", {"latency_s": 1e-4, "offset_hz": 4e3}),
        ("host clocks", {"latency_s": 1e-3, "tx_latency_s": 2e-4, "offset_hz": -60e3}),
        ("shared clock", {"latency_s": 1e-3, "tx_latency_s": 2e-4}),
        ("one radio", {"latency_s": 1e-3, "tx_latency_s": 2e-4, "leak_db": -19}),
    ],
    ids=["host clocks, 0.1 ms", "host clocks, 1 ms", "shared clock", "one radio"],
)
def test_frames_have_weights_and_bursts_keep_to_what_was_allowed(bench, arrangement, rig):
    (bench.folder / "policy.py").write_text(POLICY)
    loop = Loop(bench, arrangement, **rig)
    for _ in range(TRIES):
        played = loop.play(MEASURED_S[1] + 0.8, flags=["--policy", "policy.py:pause"])
        assert played.breaches() == []
        if played.weighted_share(*MEASURED_S) >= 0.9:
            break
    assert played.weighted_share(*MEASURED_S) >= 0.9, played.said
    assert played.air[-1, 0] > MEASURED_S[1]
    assert any(x["power_scale"] == 0 for x in played.frames)
    # The secondary, 25 dB over the noise on one radio, is not taken for the primary.
    beamed = [x for x in played.frames if x["weights"] and x["occupancy"] != "unknown"]
    assert np.mean([x["occupancy"] == "idle" and not x["onset_sample"] for x in beamed]) > 0.95
    offsets_hz = [x["carrier_offset_hz"] for x in beamed]
    assert np.median(offsets_hz) == pytest.approx(rig.get("offset_hz", 0), abs=100)
    if arrangement == "one radio":
        leak_dbfs = float(re.search(r"^leak +(\S+) dBFS", played.said, re.MULTILINE)[1])
        assert leak_dbfs == pytest.approx(rig["leak_db"] - 6, abs=1)
        assert not loop.sender.events("tx_on_second_channel")


def test_a_latency_over_the_margin_is_named_and_made_safe_and_replays(bench):
    loop = Loop(bench, "host clocks", latency_s=7e-3)
    keys = "frame", "occupancy", "power_scale", "delay_samples", "onset_sample"
    for _ in range(TRIES):
        played = loop.play(2.0, flags=["--record", "first", "--overwrite"])
        # Nothing can know of the latency before a pilot has shown it, which a stalled host delays.
        # That pilot's own burst still reaches into the frame after it.
        timed = [x["frame"] for x in played.frames if x["delay_samples"] is not None]
        assert played.breaches(from_s=min(FRAME_S * (min(timed, default=np.inf) + 2), 1.2)) == []
        held = [x for x in played.frames if "overrun" in x["flags"]]
        assert all(x["power_scale"] <= x["underlay_power_scale"] < 1 for x in held)
        replayed = records(cli("replay", bench.folder / "first", "--jsonl", "-").stdout)
        (bench.folder / "first.sigmf-data").unlink()
        live, again = ([[x[key] for key in keys] for x in log] for log in (played.frames, replayed))
        assert again == live
        if played.weighted_share(0.4, 1.0) > 0.5:  # so the delay has been measured by then
            break
    assert "would reach the next sensing window" in played.said
    assert "They now end earlier" in played.said
    assert len(held) > 10


def test_one_radio_backs_off_from_the_primary_as_promised(bench):
    """Each of these bursts had 8 ms or more to go. The benchmark has the time's distribution."""
    loop, promise_s = Loop(bench, "one radio"), 0.006
    for _ in range(TRIES):
        taken_s, played = back_off_times_s(bench, loop, 50, promise_s)
        assert played.breaches() == []
        if np.sum(taken_s <= promise_s) >= max(0.8 * len(taken_s), 10):
            break
    assert np.sum(taken_s <= promise_s) >= max(0.8 * len(taken_s), 10), played.said


def test_one_radio_stays_safe_through_a_stall_and_stops_when_unplugged(bench):
    loop = Loop(bench, "one radio")

    def stall(run):
        run.send_signal(signal.SIGSTOP)
        time.sleep(0.6)
        run.send_signal(signal.SIGCONT)

    played = loop.play(3.0, once_running=stall)
    assert loop.receiver.events("rx_overflow")
    assert played.breaches() == []
    assert played.air[-1, 0] > 2.5

    radio, sent = loop.receiver, len(loop.receiver.emissions())
    run = radio.start("run", "--on-air", "--config", CONFIG, *sets(OWN))
    wait_until(lambda: len(radio.emissions()) > sent)
    radio.unplug()
    errors = run.communicate(timeout=60)[1]
    assert (run.returncode, "Traceback" in errors) == (1, False), errors
    assert "Check its cable" in errors


def test_the_check_measures_the_loop_and_names_a_leak_that_clips(bench):
    radio = bench.radio("b210", leak_db=12)
    flags = "--on-air", "--json", "--duration", "1s", "--config", CONFIG, *sets(OWN)
    found = json.loads(radio.run("check", *flags, status=1).stdout)
    (leak,) = (x for x in found["checks"] if x["check"] == "leak")
    assert (found["passed"], leak["verdict"]) == (False, "fail")
    assert leak["settings"]["transmitter.gain_db"] <= OWN["transmitter.gain_db"] - 10


def install_wheel(folder):
    """Return the command of a fresh installation. Its dependencies are this environment's."""
    source, target = folder / "source", folder / "installed"
    for name in ("sdr_cr", "hw_configs", "flowgraphs"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    pip = sys.executable, "-m", "pip", "--disable-pip-version-check", "--quiet"
    offline = "--no-deps", "--no-build-isolation", "--no-index"
    subprocess.run([*pip, "wheel", *offline, "--wheel-dir", folder, source], check=True)
    subprocess.run(
        [*pip, "install", *offline, "--target", target, *folder.glob("*.whl")], check=True
    )
    shutil.rmtree(source)
    return target


def test_the_guides_own_commands_close_the_loop_from_the_wheel(bench):
    guide = (ROOT / "docs" / "testbed.md").read_text()
    script = re.search(r"<!-- first day -->\n```sh\n(.*?)```", guide, re.DOTALL)[1]
    commands = [shlex.split(line) for line in script.replace("\\\n", "").splitlines()]
    assert [words[1] for words in commands] == ["init", "check", "calibrate", "check", "run"]
    target, loop = install_wheel(bench.folder), Loop(bench, "one radio")
    host = Host(bench, loop.receiver.environment | {"PYTHONPATH": target})
    (empty := bench.folder / "empty").mkdir()

    def attempt(words):
        earlier = len(loop.sender.emissions())
        process = host.start(*words[1:], command=[target / "bin" / "sdr-cr"], cwd=empty)
        said = "".join(process.communicate(timeout=200))
        failed = set(re.findall(r"^(\w+) +fail ", said, re.MULTILINE))
        assert failed <= FAILED_BY_A_STALL, said
        assert process.returncode == (1 if failed else 0), said
        assert not re.search("^(error|Traceback)", said, re.MULTILINE), said
        if words[1] == "run":
            played = loop.judge(empty / "run.jsonl", earlier, said)
            (empty / "run.jsonl").unlink()
            assert played.breaches() == []
            return played.weighted_share(*MEASURED_S) >= 0.9, said
        if "--on-air" in words:
            return len(re.findall(r"^\w+ +ok ", said, re.MULTILINE)) == 9, said
        return not failed, said

    for words in commands:
        for _ in range(TRIES):
            good, said = attempt(words)
            if good:
                break
        assert good, said
    assert "bursts sent" in said
