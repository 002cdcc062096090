"""The promise where the watch is blind, senders are several, or somebody does not behave."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sdr_cr import Receiver, load_settings
from sdr_cr.frame import builtin_pilot
from sdr_cr.receiver.ledger.accounts import open_account
from sdr_cr.receiver.ledger.comparisons import check_leak
from sdr_cr.receiver.ledger.records import ACCOUNT, STANDING
from tests.benches import FRAME, FRAME_S, PACKETS, SPLITTER, STILL, Bench
from tests.support import ROOT, cli, gaussian, sets
from tests.traffic import TARGET, Loop, exponential_bursts, true_outage

CUT = {"transmitter.reaction_s": 0.002}


def told(caplog, words):
    return sum(words in record.getMessage() for record in caplog.records)


def draw_bench(seed):
    """One or two senders, 12 dB apart, of any timing. The room is still, or everything fades."""
    rng = np.random.default_rng(seed)
    still, level_db, senders = rng.random() < 0.6, rng.uniform(8, 18), []
    for louder_db in (0, 12)[: rng.integers(1, 3)]:
        sender = {"level_db": level_db + louder_db, "activity": rng.uniform(0.05, 0.5)}
        timing = rng.choice(["bursts", "packets", "frames", "locked"], p=[0.4, 0.3, 0.15, 0.15])
        if timing in ("bursts", "packets"):
            sender["mean_on_s"] = 10 ** rng.uniform(-3, -0.5)
        if timing in ("packets", "locked"):
            sender["timing"] = str(timing)
        senders.append(sender | ({"bearing_deg": rng.choice([0, 3, 40.0])} if still else {}))
    values = {
        "source.channels": int(rng.choice([1, 2, 4])),
        "secondary.snr_db": rng.uniform(5, 30),
        "sensing.snr_db": level_db,
        "transmitter.reaction_s": 0.004 if rng.random() < 0.3 else None,
        "simulation.seed": seed,
    }
    senders = json.loads(json.dumps(senders))
    return senders, Bench(senders, values | (STILL if still else {}))


@settings(max_examples=12)
@given(st.integers(0, 10_000))
def test_a_bench_drawn_at_random_keeps_each_senders_target(seed):
    senders, bench = draw_bench(seed)
    bench.run(300)
    for k, sender in enumerate(senders):
        # A locked sender that is hidden goes unseen until the first silent frame.
        assert bench.exposures_over(k) < (13 if sender.get("timing") == "locked" else 5)
    underlay = bench.decisions[-1].underlay_power_scale
    assert np.median([x.power_scale for x in bench.decisions]) > 0.4 * underlay


def test_packets_through_one_splitter_are_charged_by_the_windows(caplog):
    bench = Bench([PACKETS | {"bearing_deg": 0}], SPLITTER).run(600)
    assert bench.exposures_over() < 3
    assert bench.outage(start=300) < 1.1 * TARGET
    assert bench.flagged("blind", 300) > 0.9
    assert 0.015 < bench.flagged("audit", 100) < 0.025
    assert {(x.occupancy, x.power_scale) for x in bench.decisions if "audit" in x.flags} == {
        ("idle", 0)
    }
    assert told(caplog, "the watch cannot see") == 1
    (sender, *_) = bench.senders()
    assert sender.seen_share < 0.1
    assert sender.level_db == pytest.approx(10, abs=2)


@pytest.mark.parametrize(
    "values", [{}, {"sensing.fading": "rayleigh", "secondary.correlation": 0.5}]
)
def test_a_locked_primary_on_a_splitter_is_found_and_repaid_whatever_fading_is_stated(values):
    bench = Bench([{"timing": "locked", "bearing_deg": 0}], SPLITTER | values).run(400)
    assert bench.exposures_over() < 5
    assert bench.outage(start=20) < TARGET
    assert bench.decisions[-1].delivered_outage == pytest.approx(bench.outage(), rel=0.15)


@pytest.mark.slow
def test_long_bursts_on_a_splitter_still_earn_the_peak_power():
    bench = Bench([{"mean_on_s": 1, "activity": 0.5, "bearing_deg": 0}], SPLITTER).run(1500)
    assert bench.exposures_over() < 2
    assert bench.idle_power(750) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "first", "second"),
    [
        (STILL, {"bearing_deg": 30}, {"bearing_deg": -30}),
        (SPLITTER, {"bearing_deg": 0, "level_db": 20}, {"bearing_deg": 0}),
        ({}, {"level_db": 22}, {}),
    ],
    ids=["by direction", "by level", "by level under fading"],
)
def test_one_senders_credit_is_not_spent_on_another(values, first, second):
    senders = [first | {"mean_on_s": 1, "activity": 0.5}, second | PACKETS]
    bench = Bench(senders, values).run(1500)
    assert bench.exposures_over(1) < 4
    busiest, *others = sorted(bench.senders(), key=lambda sender: -sender.on_s)
    assert busiest.delivered_outage < TARGET
    assert bench.decisions[-1].delivered_outage in {x.delivered_outage for x in others}


@pytest.mark.parametrize("values", [{}, STILL, {"source.channels": 1}], ids=["4", "still", "1"])
def test_one_sender_has_one_account(values):
    where = {"bearing_deg": 30} if values is STILL else {}
    bench = Bench([{"mean_on_s": 0.05} | where], values).run(400)
    (sender,) = bench.senders()
    # Time that would earn credit is counted only where it is sure.
    assert 0.8 < sender.on_s / (0.02 * np.sum([on for on, _ in bench.met[0]])) < 1.05


@pytest.mark.parametrize("channels", [1, 4])
@pytest.mark.parametrize("obeys", [True, False], ids=["obeyed", "ignored"])
def test_a_cut_is_booked_as_it_is_seen(obeys, channels, caplog):
    values = CUT | {"source.channels": channels}
    bench = Bench([{"mean_on_s": 0.02}], values, obeys_onsets=obeys).run(500)
    assert bench.exposures_over() < 3
    assert bench.flagged("onsets_ignored", 100) == pytest.approx(1 - obeys, abs=0.3 * (not obeys))
    assert told(caplog, "does not fall within") == 1 - obeys


def test_the_reach_includes_the_time_that_a_long_pilot_takes(caplog):
    """The primary comes on as each pilot starts, and cannot be noticed until it ends."""
    spans = 0.1 * np.arange(20)[:, None] + [0.0025, 0.0199]
    loop = Loop(spans, CUT | {"pilot.samples": 2048}, fading=False, primary_db=15).run(100)
    reach_s = 0.002 + (2048 + 64) / 2.5e5
    assert 0.5 < loop.worst_overdraft() * 0.002 / reach_s <= 1
    assert told(caplog, "allows for 10.4 ms") == 1


@pytest.mark.parametrize("over_db", [-5, 4], ids=["both powers", "the idle power only"])
def test_a_primary_that_defers_gets_a_power_at_which_it_does_not(over_db, caplog):
    wifi = {"timing": "packets", "mean_on_s": 0.001, "carrier_sense_db": over_db}
    bench = Bench([wifi]).run(300)
    held_up = np.sum([truth.held_up[0] for _, truth in bench.frames(200)], axis=0)
    assert held_up[0] < 0.05 * held_up[1]
    highest = max(x.power_scale for x in bench.decisions[250:])
    assert min(0.4 * 10 ** (over_db / 10 - 1), 0.15) < highest <= 10 ** (over_db / 10 - 1)
    if over_db < 0:
        assert bench.flagged("primary_defers", 250) == told(caplog, "waits while") == 1


def test_a_primary_that_keeps_to_the_window_is_not_taken_to_defer(caplog):
    loop = Loop(0.02 * np.arange(300)[:, None] + [0, 0.002], fading=False, primary_db=20).run(300)
    assert loop.decisions[-1].power_scale > 0.1
    assert not told(caplog, "waits while")


@pytest.mark.parametrize("channels", [2, 4])
def test_a_moving_secondary_is_no_primary(channels):
    values = {"source.channels": channels, "secondary.snr_db": 25, "simulation.doppler_hz": 10}
    bench = Bench([{"activity": 0}], values).run(300)
    assert bench.idle_power() == 1
    assert bench.decisions[-1].delivered_outage is None


@pytest.mark.parametrize("ours", [True, False], ids=["a leak", "a locked primary"])
def test_what_shows_under_every_burst_is_ours_unless_silent_frames_show_it_too(ours):
    """A front end distorts the payload, 20 dB down and in another direction, and not the pilot."""
    rng, values = np.random.default_rng(0), {"source.rate_hz": 2.5e5, "source.channels": 2}
    values |= {"sensing.noise_dbfs": -60, "sensing.duration_s": 4e-4, "secondary.snr_db": 30}
    receiver, decisions = Receiver(load_settings(None, values)), []
    for _ in range(60):
        x = gaussian(rng, FRAME, 2)
        decisions += receiver.feed(1e-3 * x[:100])
        amplitude = 30 * decisions[-1].power_scale ** 0.5
        x[600:] += amplitude * np.r_[builtin_pilot(256), gaussian(rng, FRAME - 856)][:, None]
        x[856:] += np.outer(gaussian(rng, FRAME - 856), [0.1, -0.1]) * (amplitude if ours else 30)
        receiver.feed(1e-3 * x[100:])
    sent = [x for x in decisions[30:] if "audit" not in x.flags]
    assert len(sent) >= 28
    assert {x.power_scale == 1 for x in sent} == {ours}
    assert (decisions[-1].delivered_outage is None) == ours


@pytest.mark.slow
def test_once_a_primary_has_gone_the_power_is_what_its_credit_affords():
    bursts = exponential_bursts(10, 0.02)
    spans = np.concatenate([bursts[bursts[:, 1] < 6], [[6, 9]]])
    loop = Loop(spans, {"source.rate_hz": 1e5}).run(1000)
    assert loop.decisions[900].power_scale < 0.8  # its traffic still counts, 9 s after it
    assert loop.decisions[-1].power_scale > 0.95


def test_a_silent_frame_is_silent_in_every_sub_band_and_only_the_blind_one_pays():
    narrow = PACKETS | {"offset_hz": 31_250, "bandwidth_hz": 30_000, "activity": 0.2}
    bench = Bench([narrow | {"bearing_deg": 0}], SPLITTER | {"band.subbands": 4}).run(300)
    assert bench.exposures_over() < 3
    assert {max(x.subband_power_scale) for x in bench.decisions if "audit" in x.flags} == {0}
    powers = np.median([x.subband_power_scale for x in bench.decisions], axis=0)
    assert list(powers > 0.9) == [True, True, False, True]
    assert {x.subband for x in bench.senders()} == {2}


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"source.channels": 2, "secondary.snr_db": 25, "sensing.fading": "none"}, "one splitter"),
        ({"source.channels": 1, "secondary.snr_db": 25}, "must be 10 dB louder"),
        (CUT | {"source.rate_hz": 2.5e5, "pilot.samples": 2048}, "to notice an onset"),
    ],
)
def test_design_says_when_the_watch_is_blind_or_slow(values, words):
    assert words in " ".join(cli("design", *sets(values)).stderr.split())


def test_design_says_nothing_of_a_watch_that_sees():
    assert "watch" not in cli("design", *sets(CUT)).stderr


@pytest.mark.slow
def test_a_sender_that_windows_once_met_is_found_when_it_locks_to_the_frame():
    locked = 0.02 * np.arange(300, 700)[:, None] + [0.008, 0.014]
    spans = np.concatenate([[[1, 2], [3, 4], [5, 5.9]], locked])
    values = {"source.channels": 1, "sensing.fading": "none", "secondary.snr_db": 25}
    loop = Loop(spans, values, fading=False, secondary_db=25).run(700)
    later = [x.power_scale for x in loop.decisions[430:]]  # two silent frames on
    assert true_outage(later).mean() < 1.1 * TARGET
    # The audit errs on the primary's side, and never under the truth.
    assert 1 <= loop.decisions[-1].delivered_outage / loop.outages().mean() < 1.5


def test_a_hidden_locked_sender_is_still_audited_after_a_restart():
    senders = [{"timing": "locked", "bearing_deg": 0}]
    first, second = (Bench(senders, SPLITTER) for _ in range(2))
    second.receiver.ledger.resume(first.run(60).receiver.ledger.kept())
    (before,), (after,) = first.senders(), second.run(200).senders()
    assert max(x.power_scale for x in second.decisions) < 0.2
    assert after.on_s - before.on_s == pytest.approx(200 * 0.02 * 0.3, rel=0.3)


def test_a_retune_keeps_debts_and_voids_credit():
    earning, owing = (Bench([x]).run(50) for x in ({"activity": 1}, {"timing": "locked"}))
    debt_s = owing.senders()[0].credit_s
    assert debt_s < 0 < earning.senders()[0].credit_s
    for bench in (earning, owing):
        bench.receiver.retune(bench.receiver.state().reference)
    assert [x.senders()[0].credit_s for x in (earning, owing)] == [0, debt_s]


@pytest.mark.slow
def test_the_compiled_steps_decide_as_they_do_in_plain_python():
    script = """
from tests.benches import *
senders = [PACKETS | {"bearing_deg": 0, "activity": 0.3}, {"bearing_deg": 40, "level_db": 20}]
values = SPLITTER | {"transmitter.reaction_s": 0.004, "secondary.snr_db": 20}
decisions = Bench(senders, values).run(15).decisions
print([[float(x.power_scale), float(x.delivered_outage or 0)] for x in decisions])
"""
    compiled, plain = (
        np.array(
            json.loads(subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, env=x))
        )
        for x in (os.environ, os.environ | {"NUMBA_DISABLE_JIT": "1"})
    )
    assert compiled[-1, 1] > 0
    assert plain == pytest.approx(compiled, rel=1e-3)


@pytest.mark.parametrize("channels", [2, 4])
def test_the_fades_of_one_sender_do_not_keep_a_second_account(channels):
    """Its strongest fifth, which lies 4.5 dB over the rest, is given an account by hand."""
    bench = Bench([{"mean_on_s": 0.02}], {"source.channels": channels}).run(300)
    accounts = bench.receiver.ledger._accounts[0]
    major = accounts[np.argmax(accounts["bursts"] * accounts["open"])]
    minor = accounts[np.argmin(accounts["open"])]
    for gap_db, count in (4.5, 1), (12, 2):
        for name in accounts.dtype.names:
            minor[name] = major[name]
        minor["signature"]["level"] *= 10 ** (gap_db / 10)
        minor["bursts"], minor["looks"] = major["bursts"] / 4, major["looks"] / 4
        assert len(bench.run(10).senders()) == count


def test_one_deep_fade_is_not_reported_as_a_blind_watch(caplog):
    bench = Bench([{"mean_on_s": 0.05}]).run(100)
    accounts = bench.receiver.ledger._accounts[0]
    faint = accounts[np.argmin(accounts["open"])]
    faint["open"] = faint["present"] = faint["foreign"] = faint["looks"] = faint["bursts"] = 1
    faint["signature"] = 0, 0.1, 3, True, True
    faint["last_on_s"], faint["on_s"] = 100 * FRAME_S, FRAME_S / 4
    assert bench.run(20).flagged("blind") == 0
    assert "cannot see" not in caplog.text
    faint["on_s"] = 1.0
    assert bench.run(20).flagged("blind") > 0


def test_a_debt_outlives_a_leak_that_took_over_its_account():
    account, standing = np.zeros(1, ACCOUNT)[0], np.zeros(1, STANDING)[0]
    account.open, account.credit_s = True, -0.004
    open_account(account)
    account.credit_s -= 0.01  # what the leak was charged
    account.sightings, account.sighting_share, account.absences = 20, 1.0, 5
    check_leak(account, True, standing)
    assert standing.changed
    assert (account.open, account.present, account.credit_s) == (True, False, -0.004)


def test_packets_that_show_only_under_the_busy_power_are_not_taken_to_defer():
    def policy(decision):
        return 0.003 if decision.occupancy == "busy" else 1.0

    harmless = SPLITTER | {"primary.inr_db": -40, "sensing.duration_s": 2e-4}
    bench = Bench([PACKETS | {"bearing_deg": 0, "activity": 0.1}], harmless, policy=policy)
    assert bench.run(500).idle_power(400) > 0.1
    assert bench.flagged("primary_defers") == 0


def test_brief_faint_bursts_are_not_taken_for_a_louder_senders_fades():
    brief = {"level_db": 12, "mean_on_s": 0.007, "activity": 0.06}
    bench = Bench([brief, {"level_db": 22, "activity": 0.5}], CUT | {"source.channels": 2})
    assert bench.run(1000).exposures_over() < 5
    assert len(bench.senders()) >= 2
