"""The functions for a notebook, against values that are worked out here or were published."""

import json

import numpy as np
import pytest
from scipy import integrate, stats

import sdr_cr
from sdr_cr import InputError, load_settings
from tests.support import cli, draw_channels, exponential, gaussian, sets, shared

ONE_ANTENNA = {"source.channels": 1, "sensing.snr_db": 0, "sensing.noise_uncertainty_db": 0}


def test_outage_is_that_of_drawn_channels_under_maximal_ratio_combining():
    rng, powers = np.random.default_rng(0), np.array([0.05, 0.2, 1.0])
    own, other = (draw_channels(rng, 10 * exponential(4, 0.5), 400_000) for _ in range(2))
    gain = np.sum(np.abs(own) ** 2, axis=1)
    leak = np.abs(np.sum(own.conj() * other, axis=1)) ** 2 / gain
    drawn = np.mean(gain / (1 + powers[:, None] * leak) < 10**0.3, axis=1)
    assert sdr_cr.outage(load_settings(), powers) == pytest.approx(drawn, rel=0.03, abs=2e-4)


def test_outage_on_one_antenna_has_a_closed_form_and_keeps_its_arguments_shape():
    settings, threshold = load_settings(None, {"primary.antennas": 1}), 10**0.3
    powers = np.array([[0, 0.01], [0.3, 1]])
    exact = 1 - np.exp(-threshold / 10) / (1 + threshold * powers)
    assert sdr_cr.outage(settings, powers) == pytest.approx(exact, rel=2e-3)
    assert isinstance(sdr_cr.outage(settings, 1), float)


@pytest.mark.parametrize("power", [-0.1, 1.5, np.nan, "1", [0.5, 2], 1j, None])
def test_outage_refuses_what_is_no_power(power):
    with pytest.raises(InputError, match="fraction of the peak"):
        sdr_cr.outage(load_settings(), power)


def faded_detection(samples, threshold):
    """For the mean energy of a Gaussian primary that has faded by an exponential gain."""

    def found(gain):
        return np.exp(-gain) * stats.gamma.sf(samples * threshold / (1 + gain), samples)

    return integrate.quad(found, 0, 40, points=[0.1, 1])[0]


@pytest.mark.parametrize("samples", [16, 400])
def test_the_energy_detector_follows_the_gamma_law(samples):
    threshold, detection = sdr_cr.detection(load_settings(None, ONE_ANTENNA), samples, 0.01)
    assert threshold == pytest.approx(stats.gamma.isf(0.01, samples) / samples, rel=5e-3)
    assert detection == pytest.approx(faded_detection(samples, threshold), abs=3e-3)


def test_a_users_detector_is_simulated_on_the_safe_side_of_that_law():
    threshold, detection = sdr_cr.detection(
        load_settings(None, ONE_ANTENNA), 100, 0.05, detector=lambda x: np.mean(np.abs(x) ** 2)
    )
    assert stats.gamma.sf(100 * threshold, 100) == pytest.approx(0.05, abs=0.02)
    assert 0 < faded_detection(100, threshold) - detection < 0.05


@pytest.mark.parametrize(("samples", "false_alarm"), [(0, 0.1), (1.5, 0.1), (9, 0), (9, None)])
def test_detection_refuses_a_bad_window_or_probability(samples, false_alarm):
    with pytest.raises(InputError):
        sdr_cr.detection(load_settings(), samples, false_alarm)


def test_read_capture_scales_slices_and_joins(tmp_path):
    pairs = np.random.default_rng(0).integers(-3000, 3000, (5000, 2, 2)).astype("<i2")
    expected = pairs @ np.array([1, 1j]) / 32768
    pairs.tofile(tmp_path / "both.bin")
    stated = {"format": "ci16", "rate_hz": "2MHz"}
    samples, rate_hz = sdr_cr.read_capture(tmp_path / "both.bin", channels=2, **stated)
    assert (samples.dtype, rate_hz) == (np.complex64, 2e6)
    assert np.array_equal(samples, expected)
    samples[:] = 0  # it is the caller's own

    files = [tmp_path / f"{k}.bin" for k in range(2)]
    for k, file in enumerate(files):
        pairs[:, k].tofile(file)
    for start, count in ((10, 20), (4990, 100), (5000, None), (7, 0)):
        part = sdr_cr.read_capture(files, start=start, count=count, **stated).samples
        assert np.array_equal(part, expected[start:][:count])
    for bad in ({"start": 5001}, {"start": -1}, {"count": -1}, {"start": 0.5}, {"count": 1e3}):
        with pytest.raises(InputError, match="Give a"):
            sdr_cr.read_capture(files, **stated, **bad)
    with pytest.raises(InputError):
        sdr_cr.read_capture(tmp_path / "absent.sigmf-meta")


def test_read_capture_reads_an_array_of_numpys(tmp_path):
    np.save(tmp_path / "a.npy", written := gaussian(np.random.default_rng(0), 300, 3))
    assert sdr_cr.read_capture(tmp_path / "a.npy", rate_hz=1e6).samples == pytest.approx(written)


def test_read_capture_agrees_with_the_sigmf_library_on_a_real_capture():
    from sigmf import sigmffile

    path = shared("captures/nbiot/V16-beacon-NB-IoT-uplink.sigmf-meta")
    theirs = sigmffile.fromfile(str(path), skip_checksum=True)
    samples, rate_hz = sdr_cr.read_capture(path)
    assert rate_hz == theirs.get_global_field("core:sample_rate")
    assert np.array_equal(samples[:, 0], theirs.read_samples())


@pytest.mark.slow
def test_simulate_gives_the_commands_figures_and_underlay_its_closed_form():
    values = {"source.rate_hz": 1e5, "design.mode": "underlay", "primary.antennas": 1}
    values |= {"primary.snr_db": 30, "primary.activity": 1}
    settings = load_settings(None, values)
    measured = sdr_cr.simulate(settings, 1000)
    plan, threshold = sdr_cr.design(settings), 10**0.3
    # The guard, a tenth of each frame, is silent.
    outages = 1 - np.exp(-threshold / 1e3) / (1 + threshold * np.array([0, plan.power_busy]) / 100)
    assert measured["outage"].low < outages @ [0.1, 0.9] < measured["outage"].high
    assert measured["false_alarm"] is None
    printed = json.loads(cli("simulate", "--frames", 1000, "--json", *sets(values)).stdout)
    assert [printed[x] for x in ("outage", "rate")] == [
        measured[x].mean for x in ("outage", "rate")
    ]
    with pytest.raises(InputError, match="whole number"):
        sdr_cr.simulate(settings, 0)
