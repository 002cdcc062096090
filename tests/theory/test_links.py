"""Each channel and each harm, against a Monte Carlo that shares no code with them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sdr_cr
from sdr_cr.receiver.link_budget import primary_link
from sdr_cr.simulation.harm import ChannelDraws, Packets, mean_harm
from tests.support import exponential, gaussian

LOSS_CURVE = [[0.0, 1.0], [2.0, 0.5], [3.0, 0.1], [4.0, 0.02], [6.0, 0.0]]
CHANNELS = {
    "rayleigh": {"antennas": 2, "snr_db": 22},
    "shadowed": {"antennas": 4, "snr_db": 20, "shadowing_db": 6},
    "rician": {"antennas": 1, "snr_db": 15, "fading": "rician", "k_factor_db": 12},
    "rician array": {"antennas": 4, "fading": "rician", "k_factor_db": 6, "shadowing_db": 1},
    "cable in doubt": {"antennas": 2, "snr_db": 12, "fading": "none", "shadowing_db": 2},
}
HARMS = {
    "threshold": {},
    "loss curve": {"loss_curve": LOSS_CURVE},
    "limit": {"inr_limit_db": -6},
    "carrier sense": {"loss_curve": LOSS_CURVE, "carrier_sense_db": 8},
}


def stated(primary, **others):
    return sdr_cr.load_settings(None, {f"primary.{k}": v for k, v in primary.items()} | others)


def drawn_channels(primary, count):
    rng, size = np.random.default_rng(0), primary["antennas"]
    scattered = {"rayleigh": 1, "none": 0}.get(primary.get("fading", "rayleigh"))
    if scattered is None:
        scattered = 1 / (1 + 10 ** (primary["k_factor_db"] / 10))
    for name in ("snr_db", "inr_db"):
        fade = gaussian(rng, count, size) @ np.linalg.cholesky(exponential(size, 0.5)).T
        level_db = rng.normal(primary.get(name, 10), primary.get("shadowing_db", 0), (count, 1))
        yield ((1 - scattered) ** 0.5 + scattered**0.5 * fade) * 10 ** (level_db / 20)


def true_harm(primary, own, ours, power):
    signal = np.sum(abs(own) ** 2, axis=1)
    leak = abs(np.sum(own.conj() * ours, axis=1)) ** 2 / signal
    sinr_db = 10 * np.log10(signal / (1 + power * leak))
    heard_db = 10 * np.log10(power * abs(ours[:, 0]) ** 2)
    lost = sinr_db < 3
    if "loss_curve" in primary:
        lost = np.interp(sinr_db, *np.transpose(LOSS_CURVE))
    if "inr_limit_db" in primary:
        lost = heard_db > primary["inr_limit_db"]
    return np.where(heard_db > primary.get("carrier_sense_db", np.inf), 1, lost).mean()


@pytest.mark.parametrize("channel", CHANNELS)
def test_each_curve_and_the_simulators_draws_are_within_5_percent_of_monte_carlo(channel):
    own, ours = drawn_channels(CHANNELS[channel], 1_000_000)
    for harm in HARMS.values():
        primary = CHANNELS[channel] | harm
        link = primary_link(chosen := stated(primary))
        for wanted in (0.005, 0.1):
            power = link.curve.power_at(link.silent_outage + wanted)
            truth = true_harm(primary, own, ours, power)
            assert sdr_cr.outage(chosen, power) == pytest.approx(truth, rel=0.05), harm
        levels = ChannelDraws(np.random.default_rng(1), link.channel).draw(500_000)
        assert mean_harm(link.harm, levels, power) == pytest.approx(truth, rel=0.05), harm


@pytest.mark.parametrize("harm", HARMS)
def test_a_file_of_channels_gives_the_mean_over_its_rows_at_the_stated_levels(harm, tmp_path):
    own, ours = drawn_channels({"antennas": 1, "snr_db": 25, "shadowing_db": 3}, 3000)
    np.savez(tmp_path / "walk.npz", h_pp=1e-4 * own, h_sp=7 * ours)
    levels = {"snr_db": own, "inr_db": ours}
    primary = {name: 10 * np.log10(np.mean(abs(x) ** 2)) for name, x in levels.items()}
    primary |= HARMS[harm] | {"channel_file": str(tmp_path / "walk.npz")}
    for power in (0.01, 0.1, 1):
        truth = true_harm(primary, own, ours, power)
        assert sdr_cr.outage(stated(primary), power) == pytest.approx(truth, rel=0.05)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(4, 40), st.floats(0, 40), st.integers(1, 4))
def test_without_fading_the_outage_is_a_step_and_the_power_keeps_under_it(snr_db, inr_db, size):
    primary = {"fading": "none", "antennas": size, "snr_db": snr_db, "inr_db": inr_db}
    step = (size * 10 ** ((snr_db - 3) / 10) - 1) / (size * 10 ** (inr_db / 10))
    curve = primary_link(stated(primary)).curve
    assert curve.outage([0, 0.999 * step, 1.001 * step]).tolist() == [0, 0, 1]
    assert curve.power_at(0.02) == pytest.approx(min(step / 10**0.03, 1), rel=1e-5)
    assert curve.power_at(1.5) == 1


def test_a_loss_curve_on_a_cable_is_that_curve_and_loses_all_under_its_first_row():
    primary = {"fading": "none", "antennas": 1, "loss_curve": LOSS_CURVE[1:]}
    for sinr_db, loss in (1.9, 1), (2.5, 0.3), (3.5, 0.06), (5, 0.01), (7, 0):
        power = (10 / 10 ** (sinr_db / 10) - 1) / 10
        assert sdr_cr.outage(stated(primary), power) == pytest.approx(loss, rel=0.01, abs=1e-5)


def test_a_limit_on_our_level_needs_nothing_of_the_primarys_own_link():
    primary = {"inr_limit_db": -6, "antennas": 1, "snr_db": -50}
    assert sdr_cr.outage(stated(primary), 0.01) == pytest.approx(np.exp(-(10**0.4)), rel=0.01)


@settings(max_examples=200, deadline=None, derandomize=True)
@given(st.lists(st.booleans(), min_size=60, max_size=60), st.integers(0, 45), st.randoms())
def test_each_packet_meets_the_highest_power_that_any_part_of_it_does(on, length, random):
    on = np.repeat([*on, False, False, False, False, True, False, False, False, False, False], 2)
    packets, found, powers = Packets(length), {}, []
    for start in range(0, len(on), 20):
        edges, each = (
            [0, *sorted(random.choices(range(21), k=2)), 20],
            random.choices(range(3), k=3),
        )
        powers += np.repeat(each, np.diff(edges)).tolist()
        spans = np.flatnonzero(np.diff(np.r_[0, on[start : start + 20], 0])).reshape(-1, 2)
        for power, samples in packets.met(start, spans.tolist(), edges, each).items():
            found[power] = found.get(power, 0) + samples
    wanted = {}
    for first, last in np.flatnonzero(np.diff(np.r_[0, on, 0])).reshape(-1, 2):
        for at in range(first, last, length or 1):
            met = powers[at : min(at + (length or 1), last)]
            if first < 120 or len(met) == (length or 1):  # the very last may still be under way
                wanted[max(met)] = wanted.get(max(met), 0) + len(met)
    assert found == wanted


def test_over_a_step_one_steady_power_stays_unless_another_choice_wins_enough():
    primary = {
        "fading": "none",
        "antennas": 1,
        "snr_db": 30,
        "inr_db": 35,
        "loss_curve": LOSS_CURVE,
    }
    short, long = (
        sdr_cr.design(stated(primary | {"mean_on_s": x}, **{"source.rate_hz": 1e6}))
        for x in (0.03, 2)
    )
    assert short.power_idle == short.power_busy == pytest.approx(10**-0.9, rel=0.02)
    assert long.power_idle == 1
