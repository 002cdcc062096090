"""Bearings, motion, levels and timings, judged by the samples that they give."""

import json

import numpy as np
import pytest
from scipy import special

import sdr_cr
from sdr_cr import load_settings
from sdr_cr.errors import InputError
from sdr_cr.receiver.algorithms import Algorithms
from sdr_cr.simulation.air import Air
from sdr_cr.simulation.loop import ClosedLoop
from sdr_cr.simulation.rays import Rays
from sdr_cr.simulation.score import Score
from sdr_cr.simulation.traffic import PacketTraffic
from sdr_cr.views.designs import primaries_text
from sdr_cr.views.pattern import ANGLES_DEG, pattern_db
from tests.simulation.test_scene import frame_of
from tests.support import cli, sets
from tests.transmitter.decisions import decision, onset

BASE = {"source.rate_hz": 1e6, "source.channels": 4, "simulation.noise_dbfs": -40}
# So strong that every single sample shows whether it is on.
LOUD = {"level_db": 80, "bearing_deg": 0}
PACKETS = {"timing": "packets", "mean_on_s": 1e-3, "activity": 0.4}
WAITING = PACKETS | {"carrier_sense_db": 0}  # over a power of 0.1, at the default primary.inr_db


def air_of(*primaries, **more):
    values = {key.replace("__", "."): value for key, value in more.items()}
    return Air(load_settings(None, BASE | {"simulation.primaries": primaries or None} | values))


def bursts_in(samples):
    """Return the ``(n, 2)`` starts and ends of a `LOUD` primary."""
    on = np.abs(samples[:, 0]) > 20
    on[1:-1] |= on[:-2] & on[2:]  # a Gaussian sample is now and then small
    return np.flatnonzero(np.diff(on, prepend=False, append=False)).reshape(-1, 2)


@pytest.mark.parametrize("spacing", [None, 0.3])
@pytest.mark.parametrize("subbands", [1, 4])
def test_senders_are_found_at_their_bearings_in_every_frame(spacing, subbands):
    air = air_of(
        {"bearing_deg": "-40deg", "activity": 1, "level_db": 20},
        simulation__bearing_deg=15,
        secondary__snr_db=40,
        beam__spacing_wavelengths=spacing,
        band__subbands=subbands,
    )
    for frame in range(3):
        x = frame_of(air, decision(frame))
        for part, bearing_deg, level in ((x[:2000], -40, 100), (x[4000:], 15, 10_000)):
            powers, directions = np.linalg.eigh(part.T @ part.conj() / len(part))
            weights = [(each.real, each.imag) for each in directions[:, -1]]
            gains_db = pattern_db(weights, [(1, 0)] * 4, spacing or 0.5)
            assert ANGLES_DEG[gains_db.argmax()] == pytest.approx(bearing_deg)
            assert powers[-1] / 4 == pytest.approx(level, rel=0.08)


def test_one_bearing_for_both_is_one_splitter():
    air = air_of({"bearing_deg": 30, "activity": 1}, simulation__bearing_deg=30)
    x = frame_of(air, decision())[4000:]
    powers = np.linalg.eigvalsh(x.T @ x.conj() / len(x))
    assert powers == pytest.approx([1, 1, 1, 81], rel=0.05)


@pytest.mark.parametrize("fading", ["rayleigh", "none"])
def test_a_level_of_its_own_holds_in_the_window_and_after(fading):
    air = air_of({"level_db": 20, "activity": 1}, sensing__snr_db=3, sensing__fading=fading)
    powers = np.mean(np.abs([frame_of(air) for _ in range(150)]) ** 2, axis=2)
    assert [powers[:, :2000].mean(), powers[:, 2000:].mean()] == pytest.approx([101] * 2, rel=0.15)


def test_scattered_rays_have_clarkes_autocorrelation_and_the_stated_covariance():
    root = np.array([[2, 1], [1, 2]], complex)
    h = Rays.scattered(np.random.default_rng(0), root, 0.01).over(400_000)
    assert h @ h.conj().T / h.shape[1] == pytest.approx(root @ root, rel=0.02)
    h = Rays.scattered(np.random.default_rng(0), np.eye(2), 0.01).over(400_000)
    lags = np.arange(10, 800, 10)
    found = [np.mean(h[:, lag:] * h[:, :-lag].conj()) for lag in lags]
    assert found == pytest.approx(special.j0(2 * np.pi * 0.01 * lags), abs=0.02)


def test_a_moving_secondarys_samples_keep_their_correlation_within_and_across_frames():
    air = air_of(
        primary__activity=0,
        simulation__doppler_hz=100,
        secondary__snr_db=40,
        secondary__correlation=0,
    )
    gains = []
    for frame in range(150):
        x = frame_of(air, decision(frame)).reshape(100, 200, 4)
        sent = air.truth.scene.sent.reshape(100, 200, 1)
        with np.errstate(invalid="ignore"):  # NaN where it is silent
            gains.append((x * sent.conj()).sum(axis=1) / (np.abs(sent) ** 2).sum(axis=1) / 100)
    h, lags = np.concatenate(gains), np.array([1, 10, 19, 30, 55, 100, 130])
    found = [np.nanmean(h[lag:] * h[:-lag].conj()) for lag in lags]
    assert found == pytest.approx(special.j0(2 * np.pi * 100 * 200e-6 * lags), abs=0.08)


def test_a_moving_secondary_with_a_bearing_is_one_shifted_ray():
    air = air_of(
        primary__activity=0,
        simulation__doppler_hz=30,
        simulation__bearing_deg=30,
        secondary__snr_db=60,
    )
    for frame in range(2):
        x = frame_of(air, decision(frame))
        turns = np.exp(2j * np.pi * 30e-6 * (20_000 * frame + np.arange(20_000)))
        expected = np.outer(air.truth.scene.sent * turns, [1, 1j, -1, -1j])
        assert np.abs(x / 1000 - expected).max() < 0.01


def test_a_moving_secondarys_rate_is_that_of_the_real_output():
    """Short stretches of the receiver's output give the SINR without the true channel."""
    rates = []

    def on_frame(_, beam, output):
        payload = loop.air.truth.scene.payload
        count = 0 if beam.weights is None else min(len(payload), len(output)) // 200
        sent, heard = (x[: 200 * count].reshape(-1, 200) for x in (payload, output))
        norms = np.linalg.norm(sent, axis=1) * np.linalg.norm(heard, axis=1)
        share = np.abs((sent.conj() * heard).sum(axis=1) / norms) ** 2
        rates.append(-np.log2(1 - share).mean() * len(payload) / 20_000 if count else 0)

    values = {"simulation.doppler_hz": 40, "primary.activity": 0, "design.mode": "underlay"}
    loop = ClosedLoop(load_settings(None, BASE | values), algorithms=Algorithms(on_frame=on_frame))
    list(loop.frames(20))
    assert loop.score.estimates()["rate"].mean == pytest.approx(np.mean(rates), rel=0.03)
    assert np.mean(rates) > 0.3


def test_packets_have_one_length_and_the_stated_activity():
    air = air_of(LOUD | PACKETS)
    lengths = np.diff(bursts_in(np.concatenate([frame_of(air) for _ in range(50)])))[:-1]
    assert np.mean(abs(lengths - 1000) <= 1) > 0.98  # a few follow each other with no gap
    assert lengths.sum() / 1e6 == pytest.approx(0.4, abs=0.04)


@pytest.mark.parametrize(("window", "start"), [(2000, 7000), (9000, 9000)])
def test_a_locked_primary_is_in_the_same_part_of_every_frame_and_never_in_the_window(window, start):
    air = air_of(LOUD | {"timing": "locked", "activity": 0.3})
    for frame in range(3):
        parts = [air.read(window).samples]
        air.obey(decision(frame, sensing_samples=window, power_scale=0.0))
        parts.append(air.read(2000).samples)
        parts.append(air.read(18_000 - window).samples)
        assert bursts_in(100 * np.concatenate(parts)).tolist() == [[start, 13_000]]
        assert air.truth.spans == [(start, 13_000)]


@pytest.mark.parametrize(("activity", "packet"), [(0.1, 7), (0.5, 7), (0.3, 250), (1, 30)])
def test_the_queue_is_that_of_a_sender_stepped_sample_by_sample(activity, packet):
    random = np.random.default_rng(0)
    traffic = PacketTraffic(random, 100, activity, packet)
    due, (blocked, found), held_up = [], np.zeros((2, 300, 100), bool), 0
    for frame in range(300):
        traffic.spans(frame)
        stop = random.choice([0, 60, 100])
        blocked[frame, 20:stop] = True
        for on, off in traffic.defer(20, stop):
            found[frame, on:off] = True
        due += [100 * frame + each for each in traffic.due]
        held_up += traffic.held_up
    starts, expected = [], np.zeros(30_000, bool)
    for now in np.flatnonzero(~blocked):
        if not expected[now] and len(starts) < len(due) and due[len(starts)] <= now:
            starts.append(now)
            expected[now : now + packet] = True
    assert np.array_equal(found.ravel(), expected)
    assert 0 < held_up == len(due) - np.count_nonzero(np.equal(starts, due[: len(starts)]))


def test_packets_go_on_through_frames_that_are_skipped():
    whole, skipping = (PacketTraffic(np.random.default_rng(0), 100, 0.5, 70) for _ in range(2))
    assert [whole.spans(k) for k in range(50)][::7] == [skipping.spans(k) for k in range(0, 50, 7)]
    assert PacketTraffic(np.random.default_rng(0), 100, 0, 70).spans(3) == []


@pytest.mark.parametrize(
    ("powers", "waits"),
    [([0.0], False), ([0.09], False), ([0.11], True), ([0.05, 1], False), ([0.2, 0], True)],
)
def test_packets_wait_while_the_burst_in_their_band_is_over_the_level(powers, waits):
    band = {"offset_hz": -2.5e5, "bandwidth_hz": 4e5}
    air = air_of(LOUD | WAITING | band, band__subbands=len(powers))
    for frame in range(5):
        x = frame_of(air, decision(frame, subband_power_scale=powers))
        assert (np.abs(x[5000:]).max() < 100) == waits
        held_up, due = air.truth.held_up[0]
        assert held_up > due / 2 if waits else held_up == 0


@pytest.mark.parametrize(("lowered", "resumes"), [(0.05, True), (0.5, False)])
def test_a_cut_under_the_level_lets_the_queue_go(lowered, resumes):
    air = air_of(LOUD | WAITING | {"activity": 1}, transmitter__reaction_s=2e-3)
    parts = [air.read(2000).samples]
    air.obey(decision())
    for stop in (8200, 20_000):
        while (made := sum(map(len, parts))) < stop:
            parts.append(air.read(stop - made).samples)
        if stop == 8200:
            air.obey_onset(onset(onset_power_scale=lowered))
    expected = [[0, 4000], [10_000, 20_000]] if resumes else [[0, 4000]]
    assert bursts_in(100 * np.concatenate(parts)).tolist() == expected


@pytest.mark.parametrize("subbands", [1, 4])
@pytest.mark.parametrize("reaction_s", [None, 2e-3])
def test_every_kind_runs_together_and_each_primary_is_scored(subbands, reaction_s):
    values = {
        "source.rate_hz": 250e3,
        "band.subbands": subbands,
        "transmitter.reaction_s": reaction_s,
        "simulation.doppler_hz": 10,
        "simulation.primaries": [
            PACKETS | {"carrier_sense_db": -60, "bearing_deg": 4},
            PACKETS | {"carrier_sense_db": 60, "level_db": 20},
            {"timing": "locked", "offset_hz": 3e4, "bandwidth_hz": 3e4},
        ],
    }
    found = sdr_cr.simulate(load_settings(None, BASE | values), 20)
    assert all(found[f"outage_{k}"] is not None for k in (1, 2, 3))
    assert found["held_up"] == found["held_up_1"]
    assert found["held_up_1"].mean > found["held_up_2"].mean == 0
    assert "held_up_3" not in found
    assert "primary 2 that the secondary held up: 0.00 %" in primaries_text(found)


def test_only_a_primary_that_senses_the_carrier_has_a_share_held_up():
    assert "held_up" not in Score().estimates()
    values = BASE | {"simulation.primaries": [WAITING | {"activity": 0}]}
    assert sdr_cr.simulate(load_settings(None, values), 2)["held_up"] is None


@pytest.mark.slow
def test_simulate_reports_the_share_held_up():
    values = {"source.rate_hz": 250e3, "primary.mean_on_s": 1e-3}
    waiting = 'simulation.primaries=[{timing="packets",carrier_sense_db=-60}]'
    flags = "simulate", "--frames", 30, *sets(values), "--set", waiting
    found = json.loads(cli(*flags, "--json").stdout)
    low, high = found["intervals"]["held_up"]
    assert 0 < low <= found["held_up"] <= high
    assert f"the secondary held up: {100 * found['held_up']:.2f} %" in cli(*flags).stdout


@pytest.mark.parametrize(
    ("primary", "more", "said"),
    [
        ({"bearing_deg": 100}, {}, "bearing_deg = 100 is not valid"),
        ({"bearing_deg": "1rad"}, {}, "20deg"),
        ({"timing": "csma"}, {}, "Choose one of locked, packets"),
        ({"timings": "locked"}, {}, "unknown field timings"),
        ({"timing": "packets"}, {}, "Give it a mean_on_s"),
        ({"carrier_sense_db": 0}, {}, 'timing = "packets"'),
        ({"timing": "locked", "mean_on_s": 1e-3}, {}, "Remove mean_on_s"),
        ({"timing": "locked", "activity": 1}, {}, "Lower its activity"),
        ({"timing": "locked"}, {"sensing__duration_s": 0.01}, "sensing.duration_s"),
        ({"timing": "locked"}, {"frame__listen": True}, "drop --listen"),
        ({"bearing_deg": 0}, {"simulation__delay_spread_s": 1e-6}, "delay_spread_s gives"),
        ({}, {"simulation__doppler_hz": 5, "simulation__channel_file": "x"}, "channel_file gives"),
        ({}, {"simulation__doppler_hz": 2.4e9}, "over the wavelength"),
    ],
)
def test_a_bad_bench_is_refused_with_its_mend(primary, more, said):
    with pytest.raises(InputError, match=said):
        air_of(primary, **more)
