"""Multipath, measured channels and several primaries, judged by the samples that they give."""

import csv
import json

import numpy as np
import pytest
from scipy import signal

import sdr_cr
from sdr_cr import load_settings
from sdr_cr.errors import InputError
from sdr_cr.receiver.algorithms import Algorithms
from sdr_cr.simulation.air import Air
from sdr_cr.simulation.loop import ClosedLoop
from sdr_cr.simulation.multipath import DrawnPaths, MeasuredPaths
from sdr_cr.simulation.scene import Extent
from sdr_cr.simulation.spectral import densities
from tests.support import cli, records, sets, shared
from tests.transmitter.decisions import decision

BASE = {"source.rate_hz": 1e6, "source.channels": 2, "simulation.noise_dbfs": -40}
TWO = [
    {"offset_hz": -3e5, "bandwidth_hz": 1e5, "activity": 1.0},
    {"offset_hz": 1.5e5, "bandwidth_hz": 5e4, "activity": 0.5, "mean_on_s": 0.01},
]


def frame_of(air, granted=None):
    """Return a frame's ``(n, M)`` samples, in units of the noise."""
    parts = [air.read(2000).samples]
    air.obey(granted or decision(air.truth.frame, power_scale=0.0))
    while sum(map(len, parts)) < 20_000:
        parts.append(air.read(20_000).samples)
    return 100 * np.concatenate(parts)


@pytest.mark.parametrize("spread", [0.25, 1, 4])
def test_drawn_taps_have_the_stated_delay_power_and_correlation(spread):
    root = np.array([[2, 1], [1, 2]], complex)
    paths = DrawnPaths(np.random.default_rng(0), (root, root), spread)
    taps = np.array([paths.taps(frame, 0).values for frame in range(4000)])
    profile, lags = np.mean(np.abs(taps) ** 2, axis=(0, 2)), np.arange(taps.shape[1])
    assert np.sqrt(np.cov(lags, aweights=profile, ddof=0)) == pytest.approx(spread, rel=0.03)
    assert np.einsum("fti,ftj->ij", taps, taps.conj()) / 4000 == pytest.approx(
        root @ root, rel=0.05
    )


def test_measured_channels_have_the_files_gains_at_its_tones():
    path = shared("channels/wifi_3x2.npy")
    stored, tones = np.load(path), np.r_[-28:0, 1:29]
    paths = MeasuredPaths(str(path), 3, (100.0, 10.0), first_frame=100)
    for sender, power in enumerate((100, 10)):
        expected = stored[2, :, :, sender] * np.sqrt(power / np.mean(abs(stored[..., sender]) ** 2))
        assert pytest.approx(expected, rel=1e-4) == paths.taps(3, sender).response(64)[:, tones].T


@pytest.mark.parametrize("tones", [np.r_[-8:8], np.r_[-7:8], np.r_[-6:0, 1:7]], ids=len)
def test_a_measured_lag_between_antennas_reaches_the_samples(tmp_path, tones):
    gains = np.exp(-2j * np.pi * np.outer(tones, [0, 1]) / 16)
    np.save(tmp_path / "lag.npy", np.repeat(gains[None, :, :, None], 2, axis=3))
    values = {"simulation.channel_file": tmp_path / "lag.npy", "secondary.snr_db": 60}
    air = Air(load_settings(None, BASE | values))
    x = frame_of(air, decision()) / 1000
    assert np.abs(x[4000:4256, 0] - air.scenario.layout.pilot).max() < 0.03
    assert np.abs(x[1:, 1] - x[:-1, 0]).max() < 0.03


def test_the_samples_are_what_was_sent_through_the_true_taps():
    values = {"simulation.delay_spread_s": 3e-6, "primary.activity": 0, "band.subbands": 4}
    air = Air(load_settings(None, BASE | values | {"simulation.delay_samples": 7}))
    x = frame_of(air, decision(power_scale=0.1, subband_power_scale=[1, 0.1, 1, 0.5]))
    sent, taps = air.truth.scene.sent, air.truth.scene.direct.values
    assert np.flatnonzero(sent)[0] == 4007
    heard = np.column_stack([np.convolve(sent, each)[:20_000] for each in taps.T])
    assert np.var(x - heard, axis=0) == pytest.approx([1, 1], abs=0.03)
    middles = [Extent(low, low + 0.15) for low in (-0.45, -0.2, 0.05, 0.3)]
    assert densities(sent[4007:], middles) == pytest.approx([1, 0.1, 1, 0.5], rel=0.07)


def test_each_primary_keeps_to_its_own_band_level_and_times():
    air = Air(load_settings(None, BASE | {"simulation.primaries": TWO, "secondary.inr_db": 20}))
    spectra, expected, shares = [], [], []
    for _ in range(60):
        x = frame_of(air)
        hz, density = signal.welch(x, nperseg=200, axis=0, return_onesided=False, detrend=False)
        spectra.append(density.mean(axis=1))
        each = air.truth.scene.primaries
        shares.append([sum(b - a for a, b in one.spans) / 20_000 for one in each])
        expected.append([np.mean(abs(one.taps.values) ** 2) for one in each])
    found, levels = np.mean(spectra, axis=0), np.mean(np.multiply(expected, shares), axis=0)
    assert np.mean(shares, axis=0) == pytest.approx([1, 0.5], abs=0.1)
    assert np.mean(expected) == pytest.approx(100, rel=0.2)
    assert found[abs(hz + 0.3) < 0.04].mean() == pytest.approx(1 + levels[0], rel=0.03)
    assert found[abs(hz - 0.15) < 0.015].mean() == pytest.approx(1 + levels[1], rel=0.03)
    assert found[(abs(hz + 0.3) > 0.07) & (abs(hz - 0.15) > 0.045)] == pytest.approx(1, abs=0.06)


def test_the_rate_across_frequency_is_that_of_the_real_output():
    """A Wiener filter on the receiver's output finds each frequency's SINR without the truth."""
    values = {"simulation.delay_spread_s": 1e-6, "primary.activity": 1, "design.mode": "underlay"}
    rates = []

    def on_frame(_, beam, output):
        if beam.weights is None:
            rates.append(0)
            return
        payload = loop.air.truth.scene.payload
        # The output starts with the strongest path, a few samples from the first.
        count = min(len(payload), len(output))
        _, shares = signal.coherence(payload[:count], output[:count], nperseg=128, detrend=False)
        rates.append(-np.log2(1 - shares).mean() * len(payload) / 20_000)

    settings = load_settings(None, BASE | values | {"simulation.noise_colour": 0.5})
    loop = ClosedLoop(settings, algorithms=Algorithms(on_frame=on_frame))
    list(loop.frames(20))
    assert loop.score.estimates()["rate"].mean == pytest.approx(np.mean(rates), rel=0.02)
    assert np.mean(rates) > 0.3


@pytest.mark.slow
def test_flat_air_scores_the_same_through_the_scene():
    values = BASE | {"frame.duration_s": 0.004, "primary.activity": 0.7}
    whole = {"simulation.primaries": [{"bandwidth_hz": "1MHz"}]}
    plain, scene = (sdr_cr.simulate(load_settings(None, values | x), 400) for x in ({}, whole))
    assert plain.keys() == scene.keys()
    for name in ("outage", "rate", "detection"):
        spread = np.hypot(*((x[name].high - x[name].low) / 4 for x in (plain, scene)))
        assert abs(plain[name].mean - scene[name].mean) < 3 * spread


@pytest.mark.parametrize(
    ("values", "said"),
    [
        ({"simulation.primaries": [{"offset_hz": 2.4e9, "bandwidth_hz": 1e5}]}, "band's centre"),
        ({"simulation.primaries": [{"bandwidth_hz": 0.2}]}, "bandwidth_hz over 50"),
        ({"simulation.primaries": [{"offset_hz": 1e3}]}, "Give it a bandwidth_hz"),
        ({"simulation.primaries": [{"bandwidth_hz": 1e5, "width": 1}]}, "width"),
        ({"simulation.primaries": [{"bandwidth_hz": float("inf")}]}, "not finite"),
        ({"simulation.primaries": []}, "length >= 1"),
        ({"simulation.delay_spread_s": 0.05}, "in seconds"),
        ({"simulation.delay_spread_s": 1e-6, "pilot.samples": 0}, "no pilot"),
        ({"simulation.delay_spread_s": 1e-6, "simulation.channel_file": "x"}, "Set one"),
        ({"simulation.channel_file": "missing.npy"}, "Cannot read"),
        ({"simulation.channel_file": __file__}, "numpy.save"),
    ],
)
def test_bad_settings_are_refused_with_their_mend(values, said):
    with pytest.raises(InputError, match=said):
        Air(load_settings(None, BASE | values))


@pytest.mark.parametrize(
    ("gains", "said"),
    [
        (np.ones((3, 8, 2, 2)), "complex gains"),
        (np.ones((3, 8, 2), complex), "complex gains"),
        (np.ones((3, 8, 2, 1), complex), "at least one primary"),
        (np.ones((3, 8, 1, 2), complex), "source.channels = 1"),
        (np.full((3, 8, 2, 2), complex("nan")), "not finite"),
        (np.zeros((3, 8, 2, 2), complex), "all zero"),
    ],
)
def test_a_bad_channel_file_is_refused_with_its_mend(tmp_path, gains, said):
    np.save(tmp_path / "bad.npy", gains)
    with pytest.raises(InputError, match=said):
        Air(load_settings(None, BASE | {"simulation.channel_file": tmp_path / "bad.npy"}))


@pytest.fixture
def config(tmp_path):
    np.save(tmp_path / "room.npy", np.random.default_rng(0).normal(size=(5, 4, 2, 4)).view(complex))
    (path := tmp_path / "air.toml").write_text(
        '[source]\nrate_hz = "200kHz"\nchannels = 2\nfrequency_hz = "915MHz"\n'
        '[simulation]\nchannel_file = "room.npy"\n'
        '[[simulation.primaries]]\noffset_hz = "-50kHz"\nbandwidth_hz = "20kHz"\nactivity = 0.6\n'
        '[[simulation.primaries]]\noffset_hz = "30kHz"\nbandwidth_hz = "10kHz"\nmean_on_s = "9ms"\n'
    )
    return path


@pytest.mark.slow
def test_a_recording_has_each_primarys_frequency_edges_and_replays(tmp_path, config):
    import sigmf

    flags = "--config", config, "--frames", 30, "--json", "--record", tmp_path / "air"
    found = json.loads(cli("simulate", *flags).stdout)
    assert found["outage"] == max(found["outage_1"], found["outage_2"])
    recording = sigmf.fromfile(tmp_path / "air.sigmf-meta")
    recording.validate()
    notes = recording.get_annotations()
    edges = {(x["core:freq_lower_edge"], x["core:freq_upper_edge"]) for x in notes}
    assert edges == {(914.94e6, 914.96e6), (915.025e6, 915.035e6)}
    (tmp_path / "room.npy").unlink()  # a replay has no need of it
    assert len(cli("replay", tmp_path / "air.sigmf-meta", "--jsonl", "-").stdout.splitlines()) == 30


@pytest.mark.slow
def test_the_other_commands_take_the_same_air(tmp_path, config):
    flags = "--config", config, "--frames", 10
    assert "outage" in cli("demo", *flags).stdout
    # This run keeps real time, so a loaded machine drops its later frames.
    first = records(cli("run", "sim:", *flags, "--jsonl", "-").stdout)[0]
    assert (first["frame"], len(first["weights"])) == (0, 2)
    assert len(first["timing"]["run"]["settings"]["simulation.primaries"]) == 2
    one, two = "[{bandwidth_hz=2e4}]", "[{bandwidth_hz=2e4,offset_hz=4e4},{bandwidth_hz=1e4}]"
    varied = f"simulation.primaries={one},{two}"
    cli(
        "sweep", *flags, *sets({"primary.activity": 1}), "--vary", varied, "--out", tmp_path / "out"
    )
    with (tmp_path / "out" / "results.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [(row["error"], float(row["rate"]) > 0) for row in rows] == [("", True)] * 2
