"""`sdr-cr check`, levels in dBm, and what `run --on-air` refuses."""

import json
import signal

import numpy as np
import pytest

from sdr_cr.config import load_settings
from sdr_cr.messages import Beam
from sdr_cr.runtime.checkup import loop, receiving
from sdr_cr.runtime.checkup.listening import Heard
from sdr_cr.sources.base import SourceInfo
from tests.soapy_driver import fake_radio, transmissions
from tests.support import cli, free_endpoint, gaussian, records, sets, started, wait_until
from tests.transmitter.decisions import decision

INFO = SourceInfo(name="radio", rate_hz=1e6, channels=2, radio={"gains_db": [40.0, 40.0]})
BAND = {"source.rate_hz": 1e5, "source.frequency_hz": 915e6, "source.gain_db": 40}


def checked(uri, status):
    done = cli("check", uri, "--json", "--duration", "1s", *sets(BAND), status=status)
    return {found["check"]: found for found in json.loads(done.stdout)["checks"]}


def test_a_radio_that_loses_clips_and_lags_fails_with_the_settings_to_use(tmp_path):
    common = gaussian(np.random.default_rng(0), 50_003)
    x = 0.5 * np.column_stack([common[3:], common[:-3]])
    (x.real.clip(-1, 1) + 1j * x.imag.clip(-1, 1)).astype(np.complex64).tofile(tmp_path / "x")
    found = checked(fake_radio(file=tmp_path / "x", drops="30000:700"), status=1)
    assert {found[name]["verdict"] for name in ("loss", "clipping", "coherence")} == {"fail"}
    assert found["loss"]["measured"]["lost_samples"] == 700
    assert found["clipping"]["measured"]["clipped_share"] == pytest.approx(0.0049, abs=0.001)
    assert found["clipping"]["settings"] == {"source.gain_db": 30}
    assert found["coherence"]["measured"]["lags_samples"] == [0, 3]
    assert found["noise"]["measured"]["noise_dbfs"] == pytest.approx([-6.1, -6.1], abs=0.3)


@pytest.mark.realtime
def test_a_sound_radio_passes_and_nothing_is_sent_without_the_flag(tmp_path):
    uri = fake_radio(tx_file=tmp_path / "air")
    said = cli("check", uri, *sets(BAND | {"transmitter.gain_db": 10})).stdout
    verdicts = [line.split()[:2] for line in said.splitlines() if line[0] != " "]
    assert dict(verdicts) == dict.fromkeys(("rate", "loss", "noise", "clipping", "clock"), "ok") | {
        "coherence": "skipped"
    }
    assert not (tmp_path / "air").exists() or not transmissions(tmp_path / "air")


@pytest.mark.parametrize(("speed", "verdict"), [(1.0, "ok"), (0.9, "fail"), (2.0, "fail")])
def test_the_rate_is_told_through_the_hosts_jitter(speed, verdict):
    stream_s = np.arange(2000) * 1e-3
    arrived_s = stream_s / speed + np.random.default_rng(0).exponential(0.005, 2000)
    found = receiving.rate(Heard(list(stream_s), list(np.sort(arrived_s))), INFO, 1e6)
    assert found.verdict == verdict
    assert found.measured["rate_hz"] == pytest.approx(speed * 1e6, rel=0.005)


@pytest.mark.parametrize(
    ("gains", "step", "verdict"),
    [([1, 1], 1e-4, "ok"), ([1, 0.1], 1e-4, "fail"), ([0, 0], 1, "fail"), ([1, 1], 0.02, "warn")],
)
def test_dead_channels_and_coarse_steps_are_named(gains, step, verdict):
    x = step * np.round(0.01 * gaussian(np.random.default_rng(0), 4096, 2) * gains / step)
    heard = Heard(powers=[x.var(axis=0)], excerpts=[x])
    assert receiving.noise(heard, INFO, None).verdict == verdict


def test_channels_on_separate_oscillators_are_named():
    common = gaussian(np.random.default_rng(0), 4096, 1)
    excerpts = [common * [1, np.exp(0.1j * k)] for k in range(8)]
    assert receiving.coherence(excerpts, 2).verdict == "warn"
    assert receiving.coherence(excerpts[:2], 2).verdict == "ok"


def looped(delay_s=0.001, reactions_s=(0.002,), energy_dbfs=-50.0, promise_s=None):
    asked = decision(energy_dbfs=energy_dbfs)
    place = {"schema": 1, "run_id": "ours", "sequence": 0, "frame": 0, "start_sample": 0}
    delay = None if delay_s is None else round(delay_s * asked.rate_hz)
    beam = Beam(**place, delay_samples=delay, carrier_offset_hz=0.0, flags=[])
    settings = load_settings(None, {"transmitter.reaction_s": promise_s})
    return loop.LoopRun(settings, [(asked, beam)] * 30, "", -40.0, list(reactions_s) * 30, 0.0)


def test_the_loops_verdicts_come_with_settings_that_would_pass():
    assert loop.delay(looped()).verdict == "ok"
    assert loop.delay(looped(delay_s=None)).verdict == "fail"
    late = loop.delay(looped(delay_s=0.006))
    assert (late.verdict, late.settings) == ("fail", {"transmitter.margin_s": 0.009})
    assert loop.leak(looped(), -50.0, None).verdict == "ok"
    assert "transmitter.lo_offset_hz" in loop.leak(looped(energy_dbfs=-47), -50.0, None).settings
    assert loop.reaction(looped()).settings == {"transmitter.reaction_s": 0.003}
    slow = loop.reaction(looped(reactions_s=[0.0039], promise_s=0.003))
    assert (slow.verdict, slow.settings) == ("fail", {"transmitter.reaction_s": 0.005})
    assert loop.reaction(looped(reactions_s=[np.inf])).settings == {}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("radio", "more", "named"),
    [
        (None, [], "cannot steer a radio"),
        ({}, ["--listen"], "--listen"),
        ({}, [], "Set transmitter.gain_db"),
        ({"tx_channels": 0}, sets({"transmitter.gain_db": 10}), "second radio"),
    ],
)
def test_run_on_the_air_refuses_what_cannot_work(radio, more, named):
    uri = "sim:" if radio is None else fake_radio(**radio)
    assert named in cli("run", uri, "--on-air", *sets(BAND), *more, status=2).stderr


@pytest.mark.slow
@pytest.mark.parametrize("second", [False, True], ids=["its own radio", "a second radio"])
def test_run_on_the_air_sends_where_it_is_told_and_ctrl_c_ends_the_burst(tmp_path, second):
    own, other = (fake_radio(serial=name, tx_file=tmp_path / name) for name in "AB")
    values = BAND | {"frame.duration_s": 0.2, "transmitter.gain_db": 10}
    values["transmitter.uri"] = other if second else "soapy:driver=fake,serial=A"
    used, unused = (tmp_path / name for name in ("BA" if second else "AB"))
    with started("run", own, "--on-air", "--publish", free_endpoint(), *sets(values)) as run:
        wait_until(lambda: used.exists() and used.stat().st_size > 200_000)
        run.send_signal(signal.SIGINT)
        said = "".join(run.communicate(timeout=60))
    assert run.returncode == 0, said
    assert "bursts sent" in said
    assert transmissions(used)[-1].ends_burst
    assert not unused.exists() or not transmissions(unused)


@pytest.mark.slow
def test_a_reference_level_gives_decisions_in_dbm(tmp_path):
    noise = 1e-3 * gaussian(np.random.default_rng(0), 200_000, 2)  # -60 dBFS
    tone = 0.1 * np.exp(0.3j * np.arange(200_000))[:, None]  # -20 dBFS
    for name, x in {"quiet": noise, "tone": noise + tone}.items():
        x.astype(np.complex64).tofile(tmp_path / f"{name}.cf32")
    out, raw = tmp_path / "noise.json", ("--rate", "1e6", "--channels", "2")

    def calibrate(name, *flags, status=0):
        return cli(
            "calibrate", tmp_path / f"{name}.cf32", "--out", out, *raw, *flags, status=status
        )

    assert "dBm" not in calibrate("quiet").stdout
    before = out.read_text()
    assert "does not hear" in calibrate("quiet", "--reference-dbm", "-50", status=2).stderr
    assert out.read_text() == before
    assert "0 dBFS is -30.0 dBm" in calibrate("tone", "--reference-dbm", "-50").stdout
    flags = "--jsonl", "-", *sets({"sensing.calibration": str(out)})
    frame = records(cli("replay", tmp_path / "tone.cf32", *raw, *flags).stdout)[0]
    assert (frame["energy_dbm"], frame["noise_dbm"]) == pytest.approx((-50, -90), abs=0.2)
    assert frame["threshold_dbm"] == pytest.approx(frame["threshold_dbfs"] - 30, abs=0.05)
