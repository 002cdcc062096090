"""The promise: time in outage <= target * time on + allowance, for any timing, at every moment."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sdr_cr import Receiver, design, load_settings
from tests.support import gaussian
from tests.traffic import TARGET, Loop, exponential_bursts, true_outage

CUTS = pytest.mark.parametrize("cut", [{}, {"transmitter.reaction_s": 0.002}], ids=["uncut", "cut"])
FRAME_S = 0.02


def locked(frames, start_s=0.0025, end_s=0.0199):
    """A primary that is on in every frame, but never in a window."""
    return FRAME_S * np.arange(frames)[:, None] + [start_s, end_s]


# Stretches that repeat a while: off, on, and how often.
STRETCH = st.tuples(st.floats(3e-4, 0.05), st.floats(3e-4, 0.05), st.integers(1, 12))


@pytest.mark.slow
@settings(max_examples=25)
@given(st.lists(STRETCH, min_size=1, max_size=8), st.booleans(), st.sampled_from([2, 4]))
def test_any_pattern_keeps_the_bound_at_every_moment(stretches, cut, channels):
    spans = np.cumsum([x for off, on, count in stretches for x in (off, on) * count])
    values = {"source.channels": channels, "transmitter.reaction_s": 0.002 if cut else None}
    loop = Loop(spans, values, fading=False).run(min(int(spans[-1] / FRAME_S) + 1, 60))
    assert loop.worst_overdraft() <= 1


@pytest.mark.slow
@CUTS
@pytest.mark.parametrize("channels", [1, 2, 4])
def test_a_primary_locked_to_the_frame(channels, cut):
    loop = Loop(locked(500), {"source.channels": channels} | cut).run(500)
    assert "busy" not in {x.occupancy for x in loop.decisions[:5]}  # no window shows it
    assert loop.outages().mean() <= TARGET * 1.05  # of which the allowance is 0.03
    assert np.mean([x.power_scale for x in loop.decisions]) > 0.1


@pytest.mark.slow
@CUTS
@pytest.mark.parametrize("channels", [1, 2, 4])
def test_traffic_that_changes_in_mid_run(channels, cut):
    slow, quick = exponential_bursts(8, 0.5, 0.5), 8 + exponential_bursts(8, 0.01, 0.5)
    spans = np.concatenate([np.minimum(slow[slow[:, 0] < 8], 8), quick])
    loop = Loop(spans, {"source.channels": channels} | cut).run(800)
    assert loop.outages().mean() <= TARGET * 1.05
    if channels == 4:  # on fewer, fading hides bursts, which are charged for only on average
        assert loop.worst_overdraft() <= 1.5
    if not cut:
        powers = np.array([x.power_scale for x in loop.decisions])
        assert powers[:400].max() > 2 * powers[600:].max()


@CUTS
@pytest.mark.parametrize("channels", [1, 2, 4])
def test_a_rare_primary_gets_one_exposure_and_no_more(channels, cut):
    values = {"source.channels": channels} | cut
    loop = Loop(locked(200)[10::25], values, fading=False, primary_db=15).run(200)
    assert loop.decisions[9].power_scale > 0.85
    assert 0.5 < loop.worst_overdraft() <= 1


@pytest.mark.parametrize(
    "values", [{}, {"transmitter.reaction_s": 0.002, "primary.mean_on_s": 0.005}]
)
@pytest.mark.parametrize("channels", [1, 4])
def test_an_empty_band_gets_the_full_power(channels, values):
    values = values | {"source.channels": channels, "sensing.snr_db": 20}
    loop = Loop(np.empty((0, 2)), values, secondary_db=20).run(300)
    assert {x.power_scale for x in loop.decisions if x.occupancy == "idle"} == {1}
    assert {x.delivered_outage for x in loop.decisions} == {None}
    assert not loop.onsets


def test_a_primary_that_keeps_to_the_frames_gets_the_planned_powers():
    on = np.flatnonzero(np.random.default_rng(0).random(200) < 0.3)
    loop = Loop(FRAME_S * (on[:, None] + [0, 1]), {"design.replan": False}).run(200)
    plan = design(loop.settings)
    planned = [
        plan.power_idle if x.occupancy == "idle" else plan.power_busy for x in loop.decisions
    ]
    assert [x.power_scale for x in loop.decisions] == pytest.approx(planned, rel=0.01)


@CUTS
def test_delivered_outage_is_close_to_the_truth_and_not_under_it(cut):
    loop = Loop(exponential_bursts(12, 0.02), cut | {"source.rate_hz": 1e6}).run(400)
    truth = loop.outages().mean()
    assert 0.7 * TARGET < truth < 1.03 * TARGET
    assert 0.95 * truth < loop.decisions[-1].delivered_outage < 1.3 * truth


@CUTS
def test_long_tiles_err_on_the_primarys_side(cut):
    """At this rate a tile is an eighth of the reaction time, and each is charged whole."""
    loop = Loop(exponential_bursts(12, 0.02), cut).run(600)
    truth = loop.outages().mean()
    assert truth < 1.03 * TARGET
    assert 0.95 * truth < loop.decisions[-1].delivered_outage < 1.3 * truth


def test_a_kind_stretch_does_not_buy_a_long_outage():
    """A minute's worth of credit would pay for dozens of exposures in a row."""
    spans = np.concatenate([[[0, 20]], 20 + locked(100)])
    loop = Loop(spans, {"source.rate_hz": 1e5, "source.channels": 2}, fading=False).run(1100)
    exposures = true_outage([x.power_scale for x in loop.decisions[1000:]]) - TARGET
    assert exposures.sum() < 3 * (true_outage(1.0) - TARGET)


def test_the_papers_model_stays_as_published():
    loop = Loop(locked(60), {"design.model": "paper", "transmitter.reaction_s": 0.002}).run(60)
    assert {x.power_scale for x in loop.decisions if x.occupancy == "idle"} == {1}
    assert not loop.onsets
    assert loop.decisions[-1].delivered_outage == pytest.approx(loop.outages().mean(), rel=0.2)
    assert loop.outages().mean() > 0.15


def test_data_that_was_lost_is_charged_by_the_next_window():
    rng = np.random.default_rng(0)
    values = {"source.rate_hz": 1e5, "source.channels": 1, "sensing.noise_dbfs": -40}
    powers = {}
    for level in (1, 10):  # of the window after the one that the loss spoils
        receiver = Receiver(load_settings(None, values | {"sensing.duration_s": 0.002}))
        receiver.feed(0.01 * gaussian(rng, 400))
        receiver.skip(1500)
        receiver.feed(0.01 * gaussian(rng, 2100))
        receiver.feed(0.01 * level * gaussian(rng, 200))
        powers[level] = receiver.feed(0.01 * gaussian(rng, 2200))[0]
    assert powers[1].delivered_outage is None
    assert powers[10].delivered_outage > 0.1
    assert powers[10].power_scale < 0.6 * powers[1].power_scale
