"""Steering by the primary receiver's own count of lost packets."""

import numpy as np
import pytest

from sdr_cr import InputError
from tests.benches import SPLITTER, Bench
from tests.traffic import TARGET, Loop, exponential_bursts, true_outage

PACKET = 50  # samples: half a millisecond
QUICK = {"source.rate_hz": 1e5, "source.channels": 2, "pilot.samples": 128}
TRUE_UNDERLAY = 0.183  # the power at which `true_outage` is the target
FIRST_QUARTER = {"offset_hz": -93_750, "bandwidth_hz": 30_000}  # of four sub-bands


def reported(loop, frames, inr_error_db, own_loss=0.0, seed=0):
    """Report every fifth frame. Return each frame's packets and their chance of being lost."""
    rng, rows, sent, lost = np.random.default_rng(seed), [], 0, 0
    for frame in range(frames):
        loop.frame()
        whole = loop.on[-1].reshape(-1, PACKET).all(axis=1)
        worst = loop.power[-1].reshape(-1, PACKET).max(axis=1)[whole]  # any hit loses a packet
        chances = own_loss + (1 - own_loss) * true_outage(worst, inr_error_db)
        sent, lost = sent + len(chances), lost + int(np.sum(rng.random(len(chances)) < chances))
        rows.append((len(chances), chances.sum()))
        if frame % 5 == 4:
            loop.receiver.update({"primary.feedback": {"sent": sent, "lost": lost}})
            sent = lost = 0
    return np.array(rows)


def loss(rows):
    return rows[:, 1].sum() / rows[:, 0].sum()


@pytest.mark.slow
@pytest.mark.parametrize("mean_on_s", [0.02, 0.5])
@pytest.mark.parametrize("inr_error_db", [6, -6], ids=["stated too low", "stated too high"])
def test_a_budget_that_is_6_db_wrong_is_put_right(inr_error_db, mean_on_s):
    loop = Loop(exponential_bursts(40, mean_on_s), QUICK | {"primary.inr_db": 10 - inr_error_db})
    rows = reported(loop, 2000, 0.0)
    assert 0.7 * TARGET <= loss(rows[1000:]) <= 1.1 * TARGET
    assert loop.decisions[-1].delivered_outage == pytest.approx(loss(rows), rel=0.2)


def test_a_primary_that_this_receiver_cannot_hear_is_protected_by_its_reports():
    loop = Loop(exponential_bursts(20, 0.05), QUICK, primary_db=-40)
    assert loss(reported(loop, 1000, 0.0)[300:]) <= 1.1 * TARGET


def test_loss_that_is_not_ours_is_named(caplog):
    loop = Loop(np.array([[0, 100]]), QUICK)
    reported(loop, 600, 0.0, own_loss=0.06)
    assert loop.decisions[-1].power_scale < 0.01
    assert "loses packets even while the secondary is silent" in caplog.text


@pytest.mark.parametrize(("inr_error_db", "ratio"), [(-6, 1), (6, 0.25)])
def test_when_reports_stop_the_more_careful_budget_holds(inr_error_db, ratio):
    loop = Loop(np.array([[0, 100]]), QUICK)
    reported(loop, 300, inr_error_db)
    stated = loop.decisions[0].underlay_power_scale
    learned = loop.decisions[-1].underlay_power_scale
    assert learned == pytest.approx(stated * 10 ** (-inr_error_db / 10), rel=0.2)
    assert loop.run(110).decisions[-1].underlay_power_scale == pytest.approx(
        ratio * stated, rel=0.2
    )


@pytest.mark.parametrize(
    "counts",
    [
        {"sent": 5, "lost": 6}, {"sent": -1, "lost": 0}, {"sent": 5.5, "lost": 0}, {"sent": 5},
        {"sent": True, "lost": 0}, {"sent": "5", "lost": 0}, {"sent": 10**30, "lost": 0}, None,
        {"sent": float("nan"), "lost": 0}, {"sent": 5, "lost": 0, "late": 1}, [5, 0],
        *({"sent": 5, "lost": 0} | more for more in (
            {"age_s": -1}, {"age_s": "2"}, {"age_s": float("nan")}, {"offset_hz": 1e3},
            {"bandwidth_hz": 0}, {"offset_hz": 2.45e9, "bandwidth_hz": 1e4},
        )),
    ],
    ids=str,
)  # fmt: skip
def test_nonsense_counts_are_refused_and_change_nothing(counts):
    loop, untouched = (Loop(np.array([[0, 100]]), QUICK).run(2) for _ in range(2))
    with pytest.raises(InputError, match=r"primary\.feedback"):
        loop.receiver.update({"primary.feedback": counts, "primary.outage_target": 0.1})
    found, expected = (
        [(x.power_scale, x.outage_target) for x in y.run(4).decisions] for y in (loop, untouched)
    )
    assert found == expected


def test_one_deep_fade_is_repaid_by_the_busy_power_and_leaves_the_idle_power():
    values = QUICK | {"transmitter.reaction_s": 2e-3, "source.channels": 4}
    loop = Loop(exponential_bursts(20, 0.1), values)
    reported(loop, 300, 0.0)
    loop.receiver.update({"primary.feedback": {"sent": 80, "lost": 80}})
    reported(loop, 200, 0.0)
    after = loop.decisions[350:]
    assert np.median([x.power_scale for x in after if x.occupancy == "idle"]) > 0.9
    busy = [x.power_scale / x.underlay_power_scale for x in after if x.occupancy == "busy"]
    assert np.median(busy) < 0.75


def test_a_report_that_comes_late_is_not_taken_for_a_hidden_primary():
    loop = Loop(np.array([[0, 0.2]]), QUICK).run(11)
    for lost in (0, 5):
        loop.receiver.update({"primary.feedback": {"sent": 40, "lost": lost}})
        loop.run(2)
    assert loop.run(80).decisions[-1].power_scale > 0.5


@pytest.mark.slow
def test_reports_that_come_2_s_late_are_matched_with_their_own_frames():
    """The budget is 6 dB too hopeful. Matched with the newest frames, the power would swing."""
    bench = Bench([{"mean_on_s": 0.02}], {"primary.inr_db": 4})
    bench.report(1500, np.random.default_rng(0), age_frames=100)
    underlay = [x.underlay_power_scale for x in bench.decisions[200:]]
    assert 0.75 * TRUE_UNDERLAY < min(underlay) <= max(underlay) < 1.3 * TRUE_UNDERLAY


def test_after_a_long_gap_old_feedback_no_longer_holds():
    loop = Loop(np.array([[0, 100]]), QUICK)
    reported(loop, 100, -6)
    stated, raised = (loop.decisions[k].underlay_power_scale for k in (0, -1))
    loop.run(1).receiver.skip(round(3600 * loop.rate_hz))
    assert raised > 2 * stated
    assert loop.run(1).decisions[-1].underlay_power_scale == stated


@pytest.mark.parametrize("located", [False, True])
def test_one_primarys_report_raises_no_power_that_another_meets(located):
    """The first primary is 10 dB further off than stated, and only it reports."""
    senders = [FIRST_QUARTER, {"offset_hz": 31_250, "bandwidth_hz": 30_000}]
    bench = Bench([x | {"activity": 0.5} for x in senders], {"band.subbands": 4})
    bench.report(200, np.random.default_rng(0), 0, -10, **(FIRST_QUARTER if located else {}))
    powers = np.min([x.subband_power_scale for x in bench.decisions[150:]], axis=0)
    assert (powers[0] > 2 * TRUE_UNDERLAY) == located
    assert powers[2] < 1.05 * TRUE_UNDERLAY


def test_a_report_from_a_sub_band_where_nothing_is_heard_lowers_it():
    senders = [FIRST_QUARTER | {"level_db": -30}, {"offset_hz": 31_250, "bandwidth_hz": 30_000}]
    bench = Bench([x | {"mean_on_s": 0.02} for x in senders], {"band.subbands": 4})
    assert bench.report(300, np.random.default_rng(0)).outage(start=50) < 1.1 * TARGET


def test_a_report_of_another_primarys_packets_does_not_raise_the_heard_ones_power():
    bench, rng = Bench([{"mean_on_s": 0.02}]), np.random.default_rng(0)
    for _ in range(40):
        bench.run(10).update({"primary.feedback": {"sent": rng.poisson(200), "lost": 0}})
    assert max(x.underlay_power_scale for x in bench.decisions) < 1.05 * TRUE_UNDERLAY
    assert bench.exposures_over() < 2


def test_true_counts_from_a_blind_bench_do_not_raise_the_power_past_the_target():
    """Few packets meet the peak power there, so that their few losses say nothing of it."""
    bench = Bench([{"mean_on_s": 0.2, "bearing_deg": 0}], SPLITTER)
    bench.report(2000, np.random.default_rng(0))
    assert bench.decisions[-1].underlay_power_scale < 1.4 * TRUE_UNDERLAY
    assert bench.exposures_over() < 2
