"""The noise floor is followed, and a primary is not."""

import numpy as np
import pytest
from scipy import signal

from sdr_cr import load_settings
from sdr_cr.simulation.loop import ClosedLoop
from tests.bands import FRAME, NOISE, band, calls, hear, listener, measured
from tests.support import draw_channels, exponential, gaussian


def gain(levels_db):
    return 10 ** (np.asarray(levels_db) / 20)[:, None, None]


@pytest.mark.slow
@pytest.mark.parametrize("drift_db", [3, -3])
def test_drift_is_followed(drift_db):
    busy = np.arange(6000) % 10 < 3
    decisions = hear(measured(), band(busy) * gain(np.linspace(0, drift_db, 6000)))
    assert np.all(calls(decisions)[busy] == "busy")
    assert np.mean(calls(decisions)[~busy] == "idle") > 0.97
    assert decisions[-1].noise_dbfs == pytest.approx(-40 + drift_db, abs=0.3)


def outage(rng, powers):
    """Draw the default primary's channels, and score the secondary's `powers` against them."""
    own, other = (draw_channels(rng, 10 * exponential(4, 0.5), len(powers)) for _ in range(2))
    gains = np.sum(np.abs(own) ** 2, axis=1)
    leaks = np.abs(np.sum(own.conj() * other, axis=1)) ** 2 / gains
    return np.mean(gains / (1 + powers * leaks) < 10**0.3)


def test_a_followed_rise_is_paid_for_in_power():
    receiver, rng, count = measured(), np.random.default_rng(0), 400_000
    before = hear(receiver, band([0, 1]))
    hear(receiver, band([0] * 4000) * gain(np.linspace(0, 2, 4000)))
    after = hear(receiver, band([0, 1]) * gain([2, 2]))
    assert list(calls(before)) == list(calls(after)) == ["idle", "busy"]
    assert after[0].threshold_dbfs > before[0].threshold_dbfs + 1
    # At worst the rise was a primary, and the true noise is at the low end of its uncertainty.
    energies = (10**-0.05 + rng.exponential(10, count)) * rng.gamma(FRAME, 1 / FRAME, count)
    missed = -40 + 10 * np.log10(energies) < after[0].threshold_dbfs

    def scored(idle, busy):
        return outage(rng, np.where(missed, idle.power_scale, busy.power_scale))

    assert 0.016 < scored(*after) < 0.0207
    assert scored(*before) > 0.024


@pytest.mark.slow
def test_windows_of_a_few_samples_in_a_busy_band_do_not_let_the_threshold_run_away():
    values = {"source.rate_hz": 2e5, "frame.duration_s": 5e-4, "primary.activity": 0.9}
    loop = ClosedLoop(load_settings(None, values | {"pilot.samples": 0}))
    levels = [decision.noise_dbfs for decision, _ in loop.frames(4000)]
    assert max(levels) < -49.7
    assert loop.score.estimates()["detection"].mean > 0.97


@pytest.mark.slow
@pytest.mark.parametrize(("snr_db", "correlation"), [(-5, 0.5), (10, 1), (25, 0.5)])
def test_a_primary_that_is_not_as_stated_still_gets_its_outage_target(snr_db, correlation):
    rng, count = np.random.default_rng(0), 3000
    truth = 10 ** (snr_db / 10) * exponential(4, correlation)

    def windows(on):
        channels = draw_channels(rng, truth, len(on)) * on[:, None]
        primary = gaussian(rng, len(on), 64, 1) * channels[:, None]
        return NOISE * (gaussian(rng, len(on), 64, 4) + primary)

    receiver = measured(4, frame__duration_s=0.01, source__rate_hz=6400)
    hear(receiver, windows(rng.random(count) < 0.5))
    powers = [decision.power_scale for decision in hear(receiver, windows(np.ones(count)))]
    assert 0.012 < outage(rng, np.repeat(powers, 100)) < 0.023


@pytest.mark.slow
@pytest.mark.parametrize("channels", [1, 4])
def test_a_primary_that_creeps_up_is_not_learned(channels):
    amplitude = 10 ** (np.linspace(-25, 10, 4000) / 20)
    decisions = hear(measured(channels), band(amplitude, channels, snr_db=0))
    assert set(calls(decisions)[-500:]) == {"busy"}
    assert max(x.noise_dbfs for x in decisions) < -40 + (6.1 if channels == 1 else 1)


def test_a_constant_carrier_stays_busy_and_a_small_step_is_escaped():
    slow = {"source__rate_hz": 1e4, "frame__duration_s": 0.1}  # so that 30 s are 300 frames
    carrier = 1.5 * NOISE * np.exp(0.01j * np.arange(900 * FRAME)).reshape(900, FRAME, 1)
    assert set(calls(hear(measured(**slow), band([0] * 900) + carrier))) == {"busy"}
    called = calls(hear(measured(**slow), band([0] * 900) * gain([1.8])))
    assert set(called[:290]) == {"busy"}
    assert np.mean(called[-300:] == "idle") > 0.97


def test_a_burst_at_the_centre_frequency_is_busy_and_a_dc_step_is_taken_up():
    frames = band([0] * 400)
    frames[20:60] += 3 * NOISE
    frames[150:] += 5j * NOISE
    called = calls(hear(measured(), frames))
    assert set(called[20:60]) == {"busy"}
    assert set(called[60:150]) == set(called[260:]) == {"idle"}


def test_unequal_drift_is_followed_by_each_channel():
    levels = 10 ** (np.linspace(0, 1, 3000)[:, None, None] * np.array([1.5, -1.5]) / 20)
    receiver = measured(2, sensing__noise_uncertainty_db=0.1)
    assert np.mean(calls(hear(receiver, band([0] * 3000, 2) * levels))[-500:] == "idle") > 0.97


def test_colour_is_learned_under_a_pinned_level():
    white = gaussian(np.random.default_rng(0), 2500 * FRAME)
    frames = NOISE * signal.lfilter([0.19**0.5], [1, -0.9], white).reshape(-1, FRAME, 1)
    pins = {
        "sensing__noise_dbfs": -40,
        "sensing__false_alarm": 0.01,
        "sensing__noise_uncertainty_db": 0,
    }
    alarms = calls(hear(listener(**pins), frames)) != "idle"
    assert alarms[:200].mean() > 0.15
    assert alarms[-800:].mean() < 0.08


def test_learning_is_opt_in_and_mends_itself_when_it_learned_a_signal():
    called = calls(
        hear(listener(sensing__learn_noise=True), band([1] * 400 + [0] * 500 + [1] * 50))
    )
    assert set(called[:64]) == {"unknown"}
    assert set(called[-150:-50]) == {"idle"}
    assert set(called[-50:]) == {"busy"}


def test_the_eigenvalue_detector_needs_no_steady_level():
    busy = np.arange(600) % 4 == 0
    levels = gain(np.random.default_rng(0).uniform(-10, 10, 600))
    receiver = measured(4, sensing__detector="eigenvalue", sensing__false_alarm=0.02)
    called = calls(hear(receiver, band(busy, 4, snr_db=-5) * levels))
    assert set(called[busy]) == {"busy"}
    assert np.mean(called[~busy] != "idle") == pytest.approx(0.02, abs=0.025)


def test_estimates_feed_the_plan_and_only_ever_make_it_more_careful(caplog):
    rng = np.random.default_rng(0)
    fades = np.abs(gaussian(rng, 2000)) * (rng.random(2000) < 0.8)
    plans = {}
    for snr_db in (2, 25):
        receiver = measured(sensing__false_alarm=0.01)
        stated = receiver.plan
        hear(receiver, band(fades, snr_db=snr_db))
        plans[snr_db] = receiver.plan
    assert plans[2].detection < stated.detection - 0.05
    assert "less than the plan assumed" in caplog.text
    assert plans[25].detection == pytest.approx(stated.detection)
    assert plans[25].rate < 0.6 * stated.rate  # it is on more often, and louder, than was stated


FAULTS = {
    "nan": lambda x: x * np.nan,
    "infinity": lambda x: x + np.inf,
    "absurd": lambda x: x * 1e25,
    "zeros": lambda x: x * 0,
    "constant": lambda x: x * 0 + 0.01,
    "dead channel": lambda x: x * [1, 0, 1, 1],
    "gain up": lambda x: x * 10,
    "gain down to the floor": lambda x: x * 10 ** (-15.1 / 20),
    "gain far down": lambda x: x * 0.01,
    "clipping": lambda x: np.clip((100 * x).view(float), -1, 1).view(complex),
}


@pytest.mark.parametrize("detector", ["energy", "eigenvalue"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_never_makes_a_busy_band_idle_and_leaves_no_trace(fault, detector):
    busy = np.arange(500) % 20 >= 12
    frames = band(busy, 4)
    sound = hear(measured(4, sensing__detector=detector), frames)
    frames[112:200] = FAULTS[fault](frames[112:200])
    decisions = hear(measured(4, sensing__detector=detector), frames)
    assert "idle" not in calls(decisions)[busy]
    assert np.mean(calls(decisions)[220:] == calls(sound)[220:]) > 0.99
    assert decisions[-1].noise_dbfs == pytest.approx(sound[-1].noise_dbfs, abs=0.05)
    assert decisions[-1].power_scale == pytest.approx(sound[-1].power_scale, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["hybrid", "interweave", "underlay"])
@pytest.mark.parametrize("channels", [1, 4])
def test_a_band_that_is_always_busy_is_never_planned_away(mode, channels):
    decisions = hear(measured(channels, design__mode=mode), band([1] * 2500, channels, snr_db=10))
    assert set(calls(decisions)) == {"busy"}
    assert (max(x.power_scale for x in decisions) == 0) == (mode == "interweave")
