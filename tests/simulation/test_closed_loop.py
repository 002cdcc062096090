"""What the receiver delivers, scored from the simulator's truth."""

import json

import numpy as np
import pytest
from scipy import stats

from sdr_cr import load_settings
from sdr_cr.simulation.air import Air
from sdr_cr.simulation.loop import ClosedLoop
from sdr_cr.simulation.score import Score
from tests.support import LONG_TEST_S, PAPER, cli, records, sets

pytestmark = pytest.mark.slow

IMPAIRED = {
    "simulation.noise_colour": 0.6,
    "simulation.dc_db": 10,
    "simulation.floor_spread_db": 10,
    "simulation.carrier_offset_hz": 9000,
    "simulation.delay_samples": 11,
}


def simulate(values, frames):
    return json.loads(cli("simulate", "--json", "--frames", frames, *sets(values)).stdout)


def scored(values, frames):
    loop = ClosedLoop(load_settings(None, values))
    list(loop.frames(frames))
    return loop.score.estimates(), loop.receiver.state().plan


def significantly_over(estimate, target):
    """By three standard errors: the interval is of two."""
    return estimate.mean - 1.5 * (estimate.mean - estimate.low) > target


@pytest.mark.timeout(LONG_TEST_S)
def test_the_paper_misses_its_target_and_the_exact_design_keeps_it():
    paper, exact = (simulate(PAPER | {"design.model": x}, 20_000) for x in ("paper", "exact"))
    assert paper["outage"] == pytest.approx(0.093, abs=0.006)
    assert paper["detection"] == pytest.approx(0.722, abs=0.02)
    assert exact["outage"] == pytest.approx(0.02, abs=0.002)
    assert exact["rate"] >= 3.83


def test_a_real_pilot_and_the_frames_own_covariance_nearly_reach_the_ceiling():
    real = {"pilot.samples": 256, "beam.interference": "frame", "primary.activity": 0.7}
    found = simulate(PAPER | real, 5000)
    assert 3.0 <= found["rate"] <= 3.18
    assert found["outage"] == pytest.approx(0.02, abs=0.002)


@pytest.mark.parametrize("impairments", [{}, IMPAIRED], ids=["clean", "impaired"])
@pytest.mark.parametrize(
    ("target", "activity", "channels", "correlation"),
    [
        (0.005, 0.9, 1, 0.0),
        (0.005, 0.3, 4, 0.5),
        (0.02, 0.5, 1, 0.9),
        (0.02, 1.0, 2, 0.5),
        (0.02, 0.7, 8, 0.9),
        (0.1, 0.2, 2, 0.0),
        (0.1, 0.9, 4, 0.9),
    ],
)
def test_the_outage_is_never_significantly_over_its_target(
    target, activity, channels, correlation, impairments
):
    values = impairments | {
        "primary.outage_target": target,
        "primary.activity": activity,
        "source.channels": channels,
        "primary.correlation": correlation,
        "secondary.correlation": correlation,
    }
    measured, plan = scored(values, 1500)
    assert not significantly_over(measured["outage"], target)
    # The plan takes h_ss as known, but a pilot under an SINR of -11 dB is not found.
    assert measured["rate"].high > 0.97 * plan.rate - 0.05


@pytest.mark.parametrize(
    "values",
    [
        {"design.mode": "interweave"},
        {"design.mode": "underlay"},
        {"beam.interference": "average"},
        {"sensing.detector": "eigenvalue", "sensing.snr_db": -3, "simulation.drift_db": 6},
        {"sensing.fading": "none", "sensing.snr_db": -5},
        {"source.channels": 1, "simulation.drift_db": 2},
        {"source.channels": 1, "simulation.drift_db": -2, "primary.activity": 0.9},
        {"sensing.learn_noise": True},
    ],
    ids=str,
)
def test_other_settings_keep_the_target_too(values):
    measured, plan = scored(IMPAIRED | values, 2000)
    assert not significantly_over(measured["outage"], 0.02)
    assert measured["rate"].mean > 0.7 * plan.rate


def test_a_primary_that_switches_in_mid_frame_keeps_its_target():
    measured, _ = scored({"simulation.switching": 0.2, "source.rate_hz": 2e5}, 2000)
    assert not significantly_over(measured["outage"], 0.02)
    assert measured["outage"].high > 0.017


def test_the_air_holds_what_the_settings_say():
    air = Air(load_settings(None, IMPAIRED | {"source.channels": 2, "simulation.noise_dbfs": -30}))
    x = air.quiet_samples().astype(complex)
    dc, noise = x.mean(axis=0), x - x.mean(axis=0)
    assert 10 * np.log10(noise.var(axis=0)) == pytest.approx([-35, -25], abs=0.05)
    assert np.abs(dc) ** 2 / noise.var(axis=0) == pytest.approx([10, 10], rel=0.01)
    assert np.mean(noise[1:] * noise[:-1].conj()).real / noise.var() == pytest.approx(0.6, abs=0.01)


def test_intervals_are_wilsons():
    score = Score()
    for toss in [1] * 7 + [0] * 93:
        score.add("detection", toss)
    expected = stats.binomtest(7, 100).proportion_ci(method="wilson")
    assert score.estimates()["detection"] == pytest.approx((0.07, *expected), rel=1e-3)
    assert score.estimates()["outage"] is None


def test_a_seed_repeats_and_another_differs():
    runs = [cli("simulate", "--json", "--frames", 200, "--seed", seed).stdout for seed in (1, 1, 2)]
    assert runs[0] == runs[1] != runs[2]


def test_recorded_air_replays_and_carries_its_truth(tmp_path):
    import sigmf

    flags = ("--frames", 60, "--set", "source.rate_hz=2e5", "--record", tmp_path / "air")
    cli("simulate", *flags)
    recording = sigmf.fromfile(tmp_path / "air.sigmf-meta")
    recording.validate()
    on = {
        x["core:sample_start"] // 4000: x["sdr_cr:power_scale"] for x in recording.get_annotations()
    }
    replayed = records(cli("replay", tmp_path / "air.sigmf-meta", "--jsonl", "-").stdout)
    assert {x["frame"]: x["power_scale"] for x in replayed if x["occupancy"] == "busy"} == on
    assert 10 < len(on) < 30
    assert "--overwrite" in cli("simulate", *flags, status=2).stderr
