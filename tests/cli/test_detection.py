"""`replay --listen` with no noise level given, on real captures and on awkward made ones."""

import json

import numpy as np
import pytest
from scipy import io, signal

from tests.bands import FRAME, NOISE, band, write_capture
from tests.noise.signals import carrier, cell, fm, station
from tests.support import cli, gaussian, records, shared

pytestmark = pytest.mark.slow

FLAGS = ("--set", "sensing.false_alarm=0.01", "--jsonl", "-")
LISTEN = ("--listen", "--set", "frame.duration_s=0.001", *FLAGS)
# From the capture's own annotations, by Daniel Estevez; the first, and the M-Bus ones, are
# model-labelled.
NB_IOT = [
    (30272, 59008), (107103, 137823), (229981, 240221), (251741, 302941), (313181, 318301),
    (329181, 331741), (366301, 368861), (387420, 395100), (457180, 459740), (471259, 471899),
]  # fmt: skip
M_BUS = [(382720, 393728), (729088, 752384)]
BURSTS = np.arange(1200) % 150 >= 110


def occupancies(*arguments):
    done = cli(*arguments)
    return np.array([record["occupancy"] for record in records(done.stdout)]), done.stderr


@pytest.mark.parametrize(
    ("name", "length", "bursts"),
    [
        ("nbiot/V16-beacon-NB-IoT-uplink.sigmf-meta", 640, NB_IOT),
        ("wmbus/rtlsdr_868.950M_1M6_samples2.cu8", 1600, M_BUS),
    ],
)
def test_real_captures(name, length, bursts):
    called, _ = occupancies("replay", shared(f"captures/{name}"), *LISTEN)
    first, (begin, end) = length * np.arange(len(called))[:, None], np.transpose(bursts)
    inside = ((first >= begin) & (first + length <= end)).any(axis=1)
    quiet = ((first + length <= begin) | (first >= end)).all(axis=1)
    assert np.mean(called[inside] == "busy") >= 0.99
    assert np.mean(called[quiet] != "idle") <= 0.03


def test_no_options_at_all():
    done = cli("replay", shared("captures/nbiot/V16-beacon-NB-IoT-uplink.sigmf-meta"))
    assert "-79.0 dBFS (survey)" in done.stdout
    assert "40: 31 idle" in done.stdout


@pytest.mark.parametrize("frame", ["1ms", "50us"])
def test_a_band_that_is_nearly_always_busy_is_not_learned_as_noise(frame):
    path = shared("captures/wifi/dot11n_6.5mbps.dat")
    flags = ("--format", "ci16", "--rate", "20e6", "--listen", "--set", f"frame.duration_s={frame}")
    found = records(cli("replay", path, *flags, *FLAGS).stdout)
    assert all(record["noise_dbfs"] < -70 for record in found)
    assert all(record["occupancy"] == "busy" for record in found if record["energy_dbfs"] > -60)


@pytest.mark.parametrize("name", ["mimo_60_145_try_2", "simo_103_180_145", "simo_189_24_145"])
def test_coherent_channels_with_no_quiet_stretch_are_never_idle(tmp_path, name):
    x = io.loadmat(shared(f"captures/renew/{name}.mat"))["rx_vec_iris"]
    np.save(tmp_path / "x.npy", (x.T if len(x) == 8 else x)[420:-120])
    flags = ("--rate", "5e6", "--listen", "--set", "frame.duration_s=50us")
    called, said = occupancies("replay", tmp_path / "x.npy", *flags, *FLAGS)
    assert set(called) == {"unknown"}
    assert "coherence" in said


def test_one_flat_channel_gets_a_warning(tmp_path):
    _, said = occupancies(*write_capture(tmp_path / "x.cf32", band([1] * 50)), *FLAGS)
    assert "constant signal cannot be told from noise" in said


def test_a_faded_primary_that_is_always_on_gives_no_reference(tmp_path):
    fades = np.abs(gaussian(np.random.default_rng(0), 600))
    called, said = occupancies(*write_capture(tmp_path / "x.cf32", band(fades, snr_db=10)), *FLAGS)
    assert "idle" not in called
    assert "sensing.noise_dbfs" in said


def after_bursts(depth_db):
    """A gain that each burst pushes away, and that comes back within some twenty frames."""
    state = np.where(BURSTS, 1, np.exp(-(np.arange(1200) % 150) / 8) * (np.arange(1200) > 149))
    return 10 ** (depth_db * state / 20)[:, None, None]


def impulses(x):
    return x + 8 * NOISE * gaussian(np.random.default_rng(1), *x.shape) * (
        np.random.default_rng(2).random(x.shape) < 0.004
    )


TROUBLES = {
    "strong DC": lambda x: x + 9 * NOISE,
    "drifting DC": lambda x: x + 9 * NOISE * np.exp(0.3j * np.linspace(0, 1, 1200))[:, None, None],
    "narrow noise": lambda x: signal.lfilter([0.3], [1, -0.9], x.ravel()).reshape(x.shape),
    "under one LSB": lambda x: np.round(x * 0.35 / NOISE) / 32768,
    "clipped": lambda x: np.clip((15 * x).view(float), -1, 1).view(complex),
    "floats in the thousands": lambda x: np.round(x * 1e5),
    "a 5 dB ramp up": lambda x: x * 10 ** np.linspace(0, 0.25, 1200)[:, None, None],
    "a 5 dB ramp down": lambda x: x * 10 ** np.linspace(0.25, 0, 1200)[:, None, None],
    "a dip after each burst": lambda x: x * after_bursts(-2),
    "a hump after each burst": lambda x: x * after_bursts(0.8),
    "impulses": impulses,
    "a weak start": lambda x: x * np.where(np.arange(1200) < 2, 0.03, 1)[:, None, None],
}


@pytest.mark.parametrize("trouble", TROUBLES)
def test_what_other_peoples_recordings_hold(tmp_path, trouble):
    frames = TROUBLES[trouble](band(BURSTS))
    assert frames.shape == (1200, FRAME, 1)
    called, _ = occupancies(*write_capture(tmp_path / "x.cf32", frames), *FLAGS)
    assert np.mean(called[BURSTS] == "busy") >= 0.99
    assert np.mean(called[~BURSTS] != "idle") <= 0.03


def test_a_pinned_false_alarm_is_met_in_coloured_unequal_correlated_noise(tmp_path):
    rng = np.random.default_rng(0)
    noise = signal.lfilter([1], [1, -0.6], gaussian(rng, 3000 * FRAME, 3), axis=0)
    frames = NOISE * (noise @ [[1, 0.5, 0], [0, 3, 0.1j], [0, 0, 0.4]]).reshape(3000, FRAME, 3)
    flags = ("--set", "sensing.noise_uncertainty_db=0", *FLAGS, "--set", "sensing.false_alarm=0.05")
    called, _ = occupancies(*write_capture(tmp_path / "x.cf32", frames), *flags)
    assert np.mean(called != "idle") == pytest.approx(0.05, abs=0.02)


def test_a_live_cell_is_never_idle_and_its_floor_lies_in_the_gaps():
    path = shared("captures/lte/lte_1.92Msps.cf32")
    found = records(cli("replay", path, "--rate", "1.92e6", *LISTEN).stdout)
    assert [record["occupancy"] for record in found] == ["busy"] * 80
    assert found[0]["noise_dbfs"] == pytest.approx(-22, abs=2)


def test_what_is_plainly_a_signal_is_busy_without_a_reference():
    path = shared("captures/adsb/modes1_2Msps.cu8")
    flags = ("--rate", "2e6", "--listen", "--set", "frame.duration_s=100us", *FLAGS)
    found = records(cli("replay", path, *flags).stdout)
    plain = [
        x["occupancy"] for x in found[20:] if x["energy_dbfs"] > -12 or "clipped" in x["flags"]
    ]
    assert len(plain) > 100
    assert set(plain) == {"busy"}
    assert "idle" not in {record["occupancy"] for record in found}


ALWAYS_ON = {
    "cell": (lambda rng, n: cell(rng, n, 137), ""),
    "FM": (lambda rng, n: 100 * fm(rng, n), "fourth moment is 1.00"),
    "station": (lambda rng, n: 10 * station(rng, n, -0.3, 0.1), "steady signal"),
}


@pytest.mark.parametrize("kind", ALWAYS_ON)
def test_a_signal_that_is_always_on_is_never_idle(tmp_path, kind):
    make, cause = ALWAYS_ON[kind]
    frames = band([0] * 80) + NOISE * make(np.random.default_rng(1), 80 * FRAME).reshape(80, -1, 1)
    called, said = occupancies(*write_capture(tmp_path / "x.cf32", frames), *FLAGS)
    assert len(called) == 80
    assert "idle" not in called
    assert cause in said


def test_narrow_bursts_are_found_with_a_calibration_that_holds_the_spurs(tmp_path):
    rng, count = np.random.default_rng(0), 300 * FRAME
    spur = 0.3 * NOISE * carrier(count, -0.2).reshape(-1, FRAME, 1)
    (band([0] * 300, seed=1) + spur).astype(np.complex64).tofile(tmp_path / "quiet.cf32")
    cli("calibrate", tmp_path / "quiet.cf32", "--rate", "1e6", "--out", tmp_path / "noise.json")
    busy = np.arange(60) % 20 >= 12
    burst = 0.3 * NOISE * fm(rng, count, 0.13, 0.001) * busy.repeat(5 * FRAME)
    arguments = write_capture(
        tmp_path / "x.cf32", band([0] * 300) + spur + burst.reshape(spur.shape)
    )
    more = ("--set", "frame.duration_s=5ms", "--set", f"sensing.calibration={tmp_path}/noise.json")
    called, _ = occupancies(*arguments, *more, "--jsonl", "-")
    assert list(called) == ["busy" if on else "idle" for on in busy]


def test_twelve_bits_in_sixteen_are_flagged_as_clipped_and_give_no_calibration(tmp_path):
    path = tmp_path / "x.ci16"
    np.clip(np.random.default_rng(0).normal(0, 1200, 100_000), -2048, 2047).astype("<i2").tofile(
        path
    )
    found = records(cli("replay", path, "--rate", "1e6", *LISTEN).stdout)
    assert len(found) == 50
    assert all("clipped" in x["flags"] and x["occupancy"] != "idle" for x in found)
    refused = cli("calibrate", path, "--rate", "1e6", "--out", tmp_path / "noise.json", status=2)
    assert "clipped" in refused.stderr


def test_clumps_of_noise_under_one_step_are_idle_with_advice_on_the_gain(tmp_path):
    rng, count, busy = np.random.default_rng(0), 600 * FRAME, BURSTS[:600]
    slow = signal.lfilter(np.ones(150) / 150**0.5, 1, gaussian(rng, count))
    x = 0.17 * gaussian(rng, count) + 0.27 * slow + 60 * busy.repeat(FRAME) * carrier(count, 0.02)
    np.round(x.view(float)).astype(np.int8).tofile(tmp_path / "x.ci8")
    called, said = occupancies(
        "replay", tmp_path / "x.ci8", "--rate", "1e6", *LISTEN[:3], *FLAGS[2:]
    )
    assert set(called[busy]) == {"busy"}
    assert np.mean(called[~busy] == "idle") > 0.98
    assert "Raise the radio's gain" in said


def test_a_low_gain_at_the_start_gets_the_level_to_pin(tmp_path):
    frames = band(BURSTS) * np.where(np.arange(1200) < 20, 10**-0.5, 1)[:, None, None]
    _, said = occupancies(*write_capture(tmp_path / "x.cf32", frames), *FLAGS)
    assert "set sensing.noise_dbfs=-40.0" in said


def test_a_source_that_was_reopened_at_a_lower_gain_is_not_idle(tmp_path):
    frames = np.concatenate([band([0] * 50), band([1] * 50, snr_db=10, seed=1) * 0.1**0.5])
    frames.astype(np.complex64).tofile(tmp_path / "x.sigmf-data")
    captures = [
        {"core:sample_start": 0},
        {"core:sample_start": 50 * FRAME, "sdr_cr:reopened": True},
    ]
    about = {"core:datatype": "cf32_le", "core:sample_rate": 1e6, "core:version": "1.2.0"}
    meta = tmp_path / "x.sigmf-meta"
    meta.write_text(json.dumps({"global": about, "captures": captures, "annotations": []}))
    called, said = occupancies("replay", meta, *LISTEN, "--set", "sensing.noise_dbfs=-40")
    assert set(called[:50]) == {"idle"}
    assert "idle" not in called[50:]
    assert "was reopened" in said
