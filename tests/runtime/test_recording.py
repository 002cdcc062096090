"""Recording, replaying what was recorded, and calibrating, through the real libSoapySDR."""

import json
import time

import numpy as np
import pytest
import sigmf

from sdr_cr import subscribe
from tests.bands import NOISE, band
from tests.soapy_driver import fake_radio
from tests.support import cli, free_endpoint, gaussian, has_lines, records, started, wait_until

pytestmark = pytest.mark.slow

RADIO = ("--rate", "1e5", "--channels", 2, "--set", "source.frequency_hz=915MHz")
FRAMES = ("--set", "frame.duration_s=0.01", "--set", "frame.budget_s=10")
DECIDED = (
    "frame",
    "start_sample",
    "sensing_samples",
    "occupancy",
    "power_scale",
    "energy_dbfs",
    "flags",
)


def radio_playing(tmp_path, samples, **arguments):
    samples.astype(np.complex64).tofile(path := tmp_path / "air.cf32")
    return fake_radio(channels=2, file=path, **arguments)


def run(uri, *flags, status=0):
    flags = (*RADIO, *FRAMES, "--publish", free_endpoint(), "--jsonl", "-", *flags)
    done = cli("run", uri, *flags, status=status)
    return records(done.stdout), done.stderr


@pytest.fixture
def calibration(tmp_path):
    uri = radio_playing(tmp_path, band([0] * 300, 2) * [1, 2] + 0.03, paced=0)
    done = cli("calibrate", uri, *RADIO, "--out", path := tmp_path / "noise.json")
    assert "-40.0" in done.stdout
    assert "-34.0" in done.stdout
    return path


def test_a_recording_is_valid_and_replays_to_the_live_decisions(tmp_path, calibration):
    busy = np.arange(200) % 5 < 4
    uri = radio_playing(tmp_path, band(busy, 2) * [1, 2], drops="20010:300;50500:2700")
    flags = ("--set", f"sensing.calibration={calibration}", "--record", tmp_path / "r")
    live, _ = run(uri, *flags, "--frames", 200)
    assert {x["occupancy"] for x in live} == {"idle", "busy", "unknown"}
    assert len({x["power_scale"] for x in live}) > 2  # so it replanned
    calibration.unlink()
    replayed = records(cli("replay", tmp_path / "r.sigmf-data", "--jsonl", "-").stdout)
    assert [[x[k] for k in DECIDED] for x in replayed] == [[x[k] for k in DECIDED] for x in live]

    recording = sigmf.fromfile(tmp_path / "r.sigmf-meta")
    recording.validate()
    assert len(recording.get_captures()) >= 3
    notes = recording.get_annotations()
    assert [(x["sdr_cr:frame"], x["core:label"]) for x in notes] == [
        (x["frame"], x["occupancy"]) for x in live
    ]
    assert sum(x["core:sample_count"] for x in notes) == recording.sample_count
    assert "(survey)" in cli("replay", tmp_path / "r.sigmf-data", "--survey").stdout


def test_a_killed_recording_is_readable(tmp_path):
    log, drops = tmp_path / "log.jsonl", ";".join(f"{k}000:10" for k in range(3, 40, 2))
    flags = (
        *RADIO,
        *FRAMES,
        "--publish",
        free_endpoint(),
        "--jsonl",
        log,
        "--record",
        tmp_path / "r",
    )
    with started("run", fake_radio(drops=drops), *flags):
        wait_until(has_lines(log, 60))
    recording = sigmf.fromfile(tmp_path / "r.sigmf-meta")
    recording.validate()
    assert len(recording.get_annotations()) > 30
    replayed = records(cli("replay", tmp_path / "r", "--jsonl", "-").stdout)
    assert [x["flags"] for x in replayed[:40]] == [
        x["flags"] for x in records(log.read_text())[:40]
    ]


def test_record_keeps_the_samples(tmp_path):
    samples = band([0, 1] * 10, 2).reshape(-1, 2)
    arguments = ("record", radio_playing(tmp_path, samples), *RADIO, "--out", tmp_path / "r")
    cli(*arguments, "--duration", "150ms")
    recording = sigmf.fromfile(tmp_path / "r.sigmf-meta")
    recording.validate()
    assert np.array_equal(recording.read_samples(), samples[:15_000].astype(np.complex64))
    assert recording.get_captures()[0]["core:frequency"] == 915e6
    assert "--overwrite" in cli(*arguments, status=2).stderr


def test_the_beam_as_sigmf(tmp_path):
    cli(
        "run",
        "sim:",
        "--rate",
        "1e5",
        "--frames",
        5,
        "--publish",
        free_endpoint(),
        "--beam-out",
        tmp_path / "y.sigmf",
    )
    beam = sigmf.fromfile(tmp_path / "y.sigmf-meta")
    beam.validate()
    assert np.mean(np.abs(beam.read_samples()) ** 2) > 1e-5


def test_a_live_run_needs_a_reference_or_consent_to_learn_one():
    found, said = run(fake_radio(), "--listen", "--frames", 130)
    assert {x["occupancy"] for x in found} == {"unknown"}
    assert "sdr-cr calibrate" in said
    found, _ = run(fake_radio(), "--listen", "--frames", 200, "--set", "sensing.learn_noise=true")
    assert found[0]["flags"] == ["uncalibrated"]
    assert np.mean([x["occupancy"] == "idle" for x in found[-30:]]) > 0.8


@pytest.mark.parametrize("change", ["source.gain_db=7", "source.frequency_hz=2.4GHz"])
def test_a_calibration_for_other_settings_is_refused(calibration, change):
    _, said = run(
        fake_radio(), "--set", f"sensing.calibration={calibration}", "--set", change, status=2
    )
    assert "is stale" in said
    assert change.removeprefix("source.")[:4] in said


def test_an_old_calibration_is_flagged(calibration):
    calibration.write_text(
        json.dumps(json.loads(calibration.read_text()) | {"created_unix_s": time.time() - 1e5})
    )
    found, said = run(fake_radio(), "--set", f"sensing.calibration={calibration}", "--frames", 3)
    assert all("stale_calibration" in x["flags"] for x in found)
    assert "28 hours old" in said


def test_gain_phase_and_lag_from_a_common_source(tmp_path, calibration):
    rng, flags = np.random.default_rng(0), (*RADIO, "--out", calibration)
    assert "--overwrite" in cli("calibrate", fake_radio(), *flags, status=2).stderr
    assert (
        "common source"
        in cli("calibrate", fake_radio(paced=0), *flags, "--common-source", status=2).stderr
    )
    common, gain = 0.1 * gaussian(rng, 100_000), 0.5 * np.exp(1j)
    samples = np.column_stack([common, gain * np.roll(common, 3)]) + NOISE * gaussian(
        rng, 100_000, 2
    ) * [1, 2]
    cli("calibrate", radio_playing(tmp_path, samples, paced=0), *flags, "--common-source")
    response = json.loads(calibration.read_text())["response"]
    assert response["lags_samples"] == [0, 3]
    assert np.array(response["gains"]) @ [1, 1j] == pytest.approx([1, gain], abs=0.005)

    endpoint = free_endpoint()
    flags = (
        "--set",
        f"sensing.calibration={calibration}",
        "--publish",
        endpoint,
        "--wait-for-subscriber",
    )
    with started("run", fake_radio(), *RADIO, *flags):
        status = next(subscribe(endpoint, "status", timeout_s=90))
    assert np.allclose(status.array_response, response["gains"])
    assert "samples apart" in status.warnings[0]


def test_a_signal_is_not_calibrated_as_noise(tmp_path):
    uri = radio_playing(tmp_path, band([1] * 300, 2), paced=0)
    assert (
        "Terminate the inputs"
        in cli("calibrate", uri, *RADIO, "--out", tmp_path / "c", status=2).stderr
    )
    assert not (tmp_path / "c").exists()
