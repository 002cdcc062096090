"""The survey and its floor, against known truth."""

import msgspec
import numpy as np
import pytest
from scipy import signal

from sdr_cr.noise.floor import drift_db, lowest_cluster
from sdr_cr.noise.stretches import NoFloorError
from sdr_cr.noise.survey import survey_array
from sdr_cr.storage.stored_noise import StoredNoise
from tests.noise.signals import carrier, cell, filtered, fm, front_end, ofdm, station
from tests.support import gaussian, random_covariance

N = 100_000


def surveyed(x, window=1000, **options):
    x = np.ascontiguousarray(0.01 * x.reshape(len(x), -1), np.complex64)
    return survey_array(x, range(x.shape[1]), window, origin="survey", **options)


def level_db(reference):
    return 10 * np.log10(reference.covariance[0, 0].real / 1e-4)


@pytest.mark.parametrize("quiet_share", [1, 0.3, 0.02])
def test_the_lowest_cluster_is_the_floor_however_rare(quiet_share):
    rng = np.random.default_rng(0)
    quiet = rng.random(3000) < quiet_share
    energy_db = -50 + rng.normal(0, 0.14, 3000) + ~quiet * rng.uniform(4, 30, 3000)
    energy_db[::100] = np.nan
    floor = lowest_cluster(energy_db, 0.14)
    assert floor.level_db == pytest.approx(-50, abs=0.05)
    assert not floor.members[~quiet].any()
    assert floor.members[quiet].mean() > 0.95


def test_the_fades_of_a_signal_are_no_floor():
    fades = np.random.default_rng(0).exponential(30, 3000)
    assert lowest_cluster(10 * np.log10(fades), 0.14) is None


def test_drift_is_measured_under_bursts_and_a_step_is_no_drift():
    rng = np.random.default_rng(0)
    ramp, jitter = np.linspace(0, 3, 3000), rng.normal(0, 0.14, 3000)
    bursts = 20 * (rng.random(3000) < 0.5)
    assert drift_db(ramp + jitter + bursts, 6) == pytest.approx(ramp, abs=0.25)
    assert drift_db(ramp + jitter, 1).max() == 1
    assert not drift_db(jitter + 3 * (ramp > 1.5), 6).any()


def test_covariance_dc_colour_and_spectrum_are_measured_between_bursts():
    rng = np.random.default_rng(0)
    truth = 0.7 * np.diag([1, 2, 0.5]) + 0.3 * random_covariance(rng, 3)
    noise = signal.lfilter([0.75**0.5], [1, -0.5], gaussian(rng, 2 * N, 3), axis=0)
    bursts = 10 * gaussian(rng, 2 * N, 1) * (np.arange(2 * N) % 20_000 > 12_000)[:, None]
    found = surveyed(noise @ np.linalg.cholesky(truth).T + bursts + [3, 1j, -2])
    assert found.covariance / 1e-4 == pytest.approx(truth, abs=0.03)
    assert found.dc / 0.01 == pytest.approx([3, 1j, -2], abs=0.06)
    assert found.colour == pytest.approx(1.25 / 0.75, rel=0.12)
    shape = 0.75 / np.abs(1 - 0.5 * np.exp(2j * np.pi * np.fft.fftfreq(256))) ** 2
    assert found.spectrum == pytest.approx(shape, rel=0.3)


NOT_NOISE = {
    "FM": (lambda rng: 100 * fm(rng, N), "fourth moment"),
    "weak, wide FM": (lambda rng: 1.5 * fm(rng, N, deviation=0.2), "fourth moment"),
    "a slow carrier": (lambda rng: 3 * carrier(N, 1e-4), "fourth moment"),
    "a weak carrier": (lambda rng: 0.6 * carrier(N, 0.31), r"steady signal, at \+0.3"),
    "a station": (lambda rng: 10 * station(rng, N, -0.3, 0.02), "steady signal, at -0.[23]"),
    "a centred station": (lambda rng: 3 * station(rng, N, 0, 0.1), "steady signal"),
    "a very slow carrier": (lambda rng: 3 * carrier(N, 9e-6), "carrier|fourth moment"),
    "OFDM": (lambda rng: 4 * ofdm(rng, N), "after 512 samples"),
    "long OFDM": (lambda rng: 4 * ofdm(rng, N, 8192, 512, 0.8), "after 8,192 samples"),
}


@pytest.mark.parametrize("quiet", [False, True])
@pytest.mark.parametrize("kind", NOT_NOISE)
def test_a_steady_signal_is_no_reference_even_if_vouched_for(kind, quiet):
    make, cause = NOT_NOISE[kind]
    rng = np.random.default_rng(1)
    with pytest.raises(NoFloorError, match=cause):
        surveyed(make(rng) + gaussian(rng, N), quiet=quiet)


def test_a_wide_station_to_one_side_is_no_passband():
    rng = np.random.default_rng(1)
    with pytest.raises(NoFloorError, match="steady signal"):
        surveyed(3 * station(rng, N, 0.22, 0.45) + gaussian(rng, N))


@pytest.mark.parametrize(("symbol", "window", "over_db"), [(137, 1920, 10), (1371, 19200, 6)])
def test_a_cell_that_is_always_on_has_its_floor_in_the_gaps(symbol, window, over_db):
    rng, count = np.random.default_rng(2), 30 * window
    found = surveyed(cell(rng, count, symbol, over_db) + gaussian(rng, count), window)
    assert 0 < level_db(found) < 1.5


NOISE = {
    "a front end": lambda x: front_end(x),
    "half the band": lambda x: filtered(x, 0.5) + 0.01 * x[::-1],
    "one pole": lambda x: signal.lfilter([(1 - 0.9**2) ** 0.5], [1, -0.9], x, axis=0),
    "impulses": lambda x: x * np.where(np.arange(len(x)) % 211 < 3, 8, 1)[:, None] / 1.9**0.5,
    "a loop": lambda x: np.tile(x[:4096], (25, 1)),
    "coarse": lambda x: np.round(1.2 * x.view(float)).view(complex) / 1.27,
    "one bit": lambda x: np.sign(x.view(float)).view(complex) / 2**0.5,
}


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("kind", NOISE)
def test_what_a_receiver_does_to_noise_leaves_it_noise(kind, channels):
    found = surveyed(NOISE[kind](gaussian(np.random.default_rng(3), N, channels)))
    assert level_db(found) == pytest.approx(0, abs=0.3)


@pytest.mark.parametrize("rail", [1.0, 0.0625, 0.37, 2047])
def test_clipped_noise_is_refused_at_any_rail(rail):
    x = 0.8 * rail * gaussian(np.random.default_rng(0), N)
    with pytest.raises(NoFloorError, match=r"clipped.*lower the gain"):
        surveyed(
            100 * np.clip(x.view(float), -rail * 32768 / 32767, rail).view(complex), quiet=True
        )


def test_a_quiet_first_instant_under_a_steady_primary_is_still_the_floor(caplog):
    x = gaussian(np.random.default_rng(0), 2 * N) * np.where(np.arange(2 * N) < 700, 1, 10**0.5)
    assert level_db(surveyed(x, 128)) == pytest.approx(0, abs=0.4)
    assert "sensing.noise_dbfs=-30.0" in caplog.text


@pytest.mark.filterwarnings("error")
def test_odd_captures_give_a_sound_reference_or_a_reason():
    outcomes = set()
    for seed in range(150):
        rng = np.random.default_rng(seed)
        count, channels = int(10 ** rng.uniform(1.9, 4.2)), rng.integers(1, 4)
        x = gaussian(rng, count, channels) * 10 ** rng.uniform(-1, 1) + rng.choice([0, 5])
        for _ in range(rng.integers(3)):
            start = rng.integers(count)
            x[start : start + rng.integers(count)] *= rng.choice([0, np.nan, 0.1, 30])
        if rng.random() < 0.4:
            x = np.round(x)
        try:
            found = surveyed(x, rng.choice([None, 2, 100, 10**6]), quiet=rng.random() < 0.5)
        except NoFloorError:
            outcomes.add("refused")
            continue
        outcomes.add("measured")
        stored = msgspec.json.decode(msgspec.json.encode(StoredNoise.of(found)), type=StoredNoise)
        again = stored.reference(channels, "recording", "a file")
        assert np.array_equal(again.covariance, found.covariance), seed
        assert np.array_equal(again.spectrum, found.spectrum), seed
    assert outcomes == {"refused", "measured"}
