"""The promise in closed loop under steps, packets, carrier sense and walks."""

import numpy as np
import pytest

import sdr_cr
from tests.benches import SPLITTER, Bench
from tests.support import shared
from tests.traffic import TARGET

CABLE = {
    "primary.fading": "none", "primary.antennas": 1, "primary.snr_db": 15, "primary.inr_db": 20,
}  # fmt: skip
STEP = (10**1.2 - 1) / 100
BURSTS = [{"mean_on_s": 0.1}]


def scored(bench, name="outage"):
    return bench.score.estimates()[name].mean


def counted(bench, frames, loss_at):
    """Report every fifth frame the packets of 0.5 ms, and return the share that was lost."""
    rng, totals = np.random.default_rng(0), np.zeros(2)
    for _ in range(frames // 5):
        on, power = np.swapaxes(bench.run(5).met[0][-5:], 0, 1)
        sent = np.round(40 * on).astype(int)
        counts = {"sent": sent.sum(), "lost": rng.binomial(sent, loss_at(power)).sum()}
        bench.update({"primary.feedback": counts})
        totals += counts["sent"], counts["lost"]
    return totals[1] / totals[0]


def test_past_a_step_some_idle_frames_get_the_peak_and_beat_every_fixed_pair():
    bench = Bench(BURSTS, CABLE).run(2000)
    idle = np.array([x.power_scale for x in bench.decisions[500:] if x.occupancy == "idle"])
    assert np.all((idle == 1) | (idle < STEP))
    assert 0.08 < np.mean(idle == 1) < 0.4
    assert scored(bench) < 1.1 * TARGET


def test_a_primary_wider_than_a_sub_band_is_not_harmed_by_each_in_turn():
    assert scored(Bench(BURSTS, CABLE | {"band.subbands": 4}).run(800)) < TARGET


@pytest.mark.parametrize(("packet_s", "reaction_s"), [(0.006, None), (0.006, 0.002), (0.03, 0.002)])
def test_a_packet_that_is_hit_anywhere_is_charged_whole(packet_s, reaction_s):
    values = CABLE | {"primary.packet_s": packet_s, "transmitter.reaction_s": reaction_s}
    assert 0.4 * TARGET < scored(Bench(BURSTS, values).run(2000)) < 1.15 * TARGET


@pytest.mark.parametrize("values", [{}, SPLITTER], ids=["seen", "blind"])
def test_a_primary_that_is_stated_to_defer_is_not_held_up(values):
    where = {"bearing_deg": 0} if values else {}
    wifi = [{"timing": "packets", "mean_on_s": 0.001} | where]
    bench = Bench(wifi, values | CABLE | {"primary.snr_db": 40, "primary.carrier_sense_db": 10})
    assert scored(bench.run(400), "held_up") < TARGET
    assert bench.idle_power(200) == pytest.approx(0.1, rel=0.1)


@pytest.mark.parametrize("fading", ["rayleigh", "none"])
@pytest.mark.parametrize("loss", [0, 0.05])
def test_counts_unlock_an_infeasible_budget_only_if_the_primary_loses_little(fading, loss):
    bench = Bench(BURSTS, CABLE | {"primary.fading": fading, "primary.snr_db": 2})
    assert "infeasible" in bench.run(1).decisions[0].flags
    found = counted(bench, 600, lambda power: np.where(power > STEP, 1, loss))
    assert ("infeasible" in bench.decisions[-1].flags) == (loss > 0)
    assert (bench.idle_power(400) > STEP / 10) == (loss == 0)
    assert found < loss + 1.25 * TARGET


@pytest.mark.parametrize("error_db", [-6, 0, 4])
def test_counts_find_a_step_that_is_not_where_it_was_stated(error_db):
    bench, step = Bench(BURSTS, CABLE | {"design.mode": "underlay"}), STEP / 10 ** (error_db / 10)
    counted(bench, 300, lambda power: power > step)
    assert counted(bench, 1200, lambda power: power > step) < 1.25 * TARGET
    assert step / 2 < np.median([x.power_scale for x in bench.decisions[-300:]]) <= step


@pytest.mark.parametrize("limit", ["primary.inr_limit_db", "primary.carrier_sense_db"])
def test_counts_without_a_loss_never_raise_the_power_past_a_limit(limit):
    bench = Bench(BURSTS, CABLE | {limit: 0, "design.mode": "underlay"})
    counted(bench, 300, np.zeros_like)
    assert max(x.power_scale for x in bench.decisions) < 0.01


def test_the_simulator_walks_through_a_files_four_links(tmp_path):
    """Every other row has the primary's own link in a fade, and ours 20 dB down."""
    odd = np.arange(10)[:, None] % 2 == 1
    arrays = {"h_pp": np.where(odd, 1e-3, 1), "h_sp": np.ones((10, 1)), "h_ps": np.ones((10, 4))}
    np.savez(tmp_path / "walk.npz", **arrays, h_ss=np.where(odd, 0.1, 1j ** np.arange(4)))
    values = {"simulation.channel_file": tmp_path / "walk.npz", "primary.inr_db": -40}
    bench = Bench([{"activity": 1}], values)
    for decision, truth in bench.frames(20):
        level = np.mean(abs(truth.scene.direct.values) ** 2)
        assert level == pytest.approx(10 * (0.01 if decision.frame % 2 else 1) / 0.505)
    assert scored(bench) == 0.5


@pytest.mark.slow
@pytest.mark.parametrize(("walk", "snr_db"), [("room", 10), ("corner", 35)])
def test_a_ray_traced_walk_keeps_the_target_with_its_file_stated(walk, snr_db):
    path = shared(f"channels/{walk}.npz")
    values = {"simulation.channel_file": path, "primary.channel_file": path}
    values |= {"primary.snr_db": snr_db, "primary.inr_db": snr_db, "source.rate_hz": 1e5}
    settings = sdr_cr.load_settings(None, values | {"primary.mean_on_s": 0.1})
    assert sdr_cr.design(settings).feasible
    assert sdr_cr.simulate(settings, 6000)["outage"][0] < 1.25 * TARGET
