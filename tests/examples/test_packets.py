"""examples/packets: liquid-dsp's packets through the real controller and the real receiver."""

import importlib
import subprocess
import sys

import numpy as np
import pytest

from sdr_cr import load_settings
from tests.support import LONG_TEST_S, ROOT

pytest.importorskip("liquid", reason="needs liquid-dsp")
FOLDER = ROOT / "examples" / "packets"


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    return importlib.import_module


@pytest.mark.slow
@pytest.mark.timeout(LONG_TEST_S)
def test_hybrid_keeps_the_primarys_own_count_and_carries_the_most(example):
    hybrid, interweave, underlay = (
        example("goodput").measure(design, feedback=True, frames=1000)
        for design in ("hybrid", "interweave", "underlay")
    )
    assert hybrid.primary_sent > 2000
    assert 0 < hybrid.primary_loss <= 1.1 * hybrid.target
    assert hybrid.goodput_kbit_s >= max(interweave.goodput_kbit_s, underlay.goodput_kbit_s) > 100


@pytest.mark.slow
@pytest.mark.timeout(LONG_TEST_S)
def test_on_a_cable_hybrid_keeps_the_count_and_nearly_underlays_goodput(example):
    hybrid, underlay = (
        example("goodput").measure(design, feedback=True, frames=1000, cable=True)
        for design in ("hybrid", "underlay")
    )
    assert hybrid.primary_sent > 500
    assert hybrid.primary_loss <= 1.25 * hybrid.target
    assert hybrid.goodput_kbit_s >= 0.9 * underlay.goodput_kbit_s > 100


@pytest.fixture
def cable_curve(example, tmp_path):
    rows = example("loss_curve").primary_curve(40, cable=True, sinrs_db=[3, 4.5, 5, 5.5, 6.5])
    example("loop").write_loss_curve(tmp_path / "loss.csv", rows)
    return tmp_path / "loss.csv"


@pytest.mark.slow
def test_with_no_feedback_a_measured_curve_keeps_the_target_and_a_threshold_misses_it(
    example, cable_curve
):
    goodput = example("goodput")
    bursts = example("constant").BURSTS | {"primary.mean_on_s": 0.1}
    by_curve, by_threshold = (
        goodput.measure("hybrid", False, frames, changes=bursts | link, cable=True)
        for frames, link in [
            (500, goodput.stated(cable_curve, cable=True)),
            (100, {"primary.fading": "none"}),
        ]
    )
    assert by_curve.primary_sent > 1500
    assert 0 < by_curve.primary_loss <= 1.15 * by_curve.target < by_threshold.primary_loss
    assert by_curve.goodput_kbit_s > 200


@pytest.mark.slow
def test_past_long_bursts_hybrid_beats_the_best_safe_constant_power(example, cable_curve):
    constant = example("constant")
    inr_db = constant.safe_inr_db(frames=20)
    louder = constant.at_constant(inr_db + 1, 20, 1, constant.SEARCH_TRAFFIC)
    assert louder.primary_loss > louder.target
    # So short a run holds two bursts or so. This is the first seed that is on for 20 to 40 % of it.
    bench = constant.benches(inr_db)["long"]
    steady, hybrid = constant.compare(cable_curve, inr_db, bench, 300, seed=5)
    assert hybrid.primary_sent > 500
    assert hybrid.primary_loss <= 1.15 * hybrid.target
    assert hybrid.goodput_kbit_s >= 1.2 * steady.goodput_kbit_s > 50


@pytest.mark.slow
def test_the_loop_costs_liquid_dsp_under_1_db(example):
    curve = example("loss_curve")
    for snr_db in (2.0, 3.0):
        ours = curve.through_the_loop(snr_db, 30)
        assert curve.alone(snr_db + 0.5, 30) < ours < curve.alone(snr_db - 1, 30)


def test_packets_decode_under_a_primary_20_db_over_the_noise(example):
    assert example("loss_curve").through_the_loop(10, 20, primary_db=20) < 0.1


@pytest.mark.parametrize(("power_scale", "loss"), [(0.0, 0), (0.01, 0), (1.0, 1)])
def test_on_the_cable_the_secondarys_power_alone_decides_the_primarys_loss(
    example, power_scale, loss
):
    air = example("loop")
    loop = air.Loop(load_settings(None, air.SETTINGS | example("goodput").CABLE), cable=True)
    primary, rng = example("links").Primary(loop), np.random.default_rng(0)
    for _ in range(60):
        primary.after_frame(power_scale**0.5 * air.gaussian(rng, len(primary.before_frame())))
    assert primary.sent > 20
    assert primary.lost == loss * primary.sent


def test_the_crossing_of_a_curve(example):
    snr_at = example("loss_curve").snr_at
    assert snr_at(0.3, [1, 2, 3], [1.0, 0.5, 0.1]) == pytest.approx(2.5)
    assert np.isnan(snr_at(0.01, [1, 2, 3], [1.0, 0.5, 0.1]))


@pytest.mark.slow
def test_the_script_prints_eight_runs_and_plots_them(tmp_path):
    command = [sys.executable, FOLDER / "goodput.py", "--frames", "5", "--out", tmp_path / "x.png"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert len(done.stdout.splitlines()) == 9
    assert (tmp_path / "x.png").read_bytes().startswith(b"\x89PNG")
