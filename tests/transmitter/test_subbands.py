"""Bursts for decisions with sub-bands, judged by the spectrum of the samples that go out."""

import numpy as np
import pytest
from scipy import signal

from sdr_cr import load_settings
from sdr_cr.frame import builtin_pilot
from sdr_cr.transmitter import Feed, Silence, TransmitController
from sdr_cr.wire import codec
from tests.support import gaussian
from tests.transmitter.decisions import START_S, decision, onset

ALLOWED = [1.0, 1.0, 0.05, 1.0, 0.4, 0.0, 1.0, 1.0]
NOW_S = START_S + 0.002
PEAK_POWER = 10**-0.6


def controller(payload=None, **values):
    chosen = {"band.subbands": 8, "transmitter.margin_s": 0.001}
    chosen |= {key.replace("__", "."): value for key, value in values.items()}
    return TransmitController(load_settings(None, chosen), payload)


def granted(allowed=ALLOWED, **changes):
    fields = {"power_scale": min(allowed), "subband_power_scale": allowed, "pilot_samples": 640}
    return decision(frame_samples=200_000, **fields | changes)


def spectrum(samples, points=512):
    """Return ``(8, n)`` densities within each sub-band, with the peak power as 1."""
    window = ("kaiser", 10)
    _, found = signal.welch(
        samples, window=window, nperseg=points, return_onesided=False, detrend=False
    )
    return np.fft.fftshift(found).reshape(8, -1) / PEAK_POWER


def test_each_sub_band_gets_what_it_allows_and_no_frequency_more():
    burst = controller().receive(codec.encode(granted()), NOW_S)
    found = spectrum(burst.samples())
    assert found[:, 20:44].mean(axis=1) == pytest.approx(ALLOWED, rel=0.06, abs=1e-6)
    assert found[2].max() < 0.05 * 1.25  # each point is good to 6 %
    assert spectrum(burst.samples(), 4096)[5].max() < 1e-5
    assert (burst.power_scale, burst.start_unix_s) == (1, pytest.approx(START_S + 0.004, abs=1e-6))


def test_the_pilot_is_not_delayed():
    samples = controller().decide(granted(), NOW_S).samples(0, 2000)
    match = signal.correlate(samples, builtin_pilot(640))
    assert np.argmax(np.abs(match)) == 639
    assert abs(np.angle(match[639])) < 0.02


def test_a_controller_without_the_setting_keeps_to_the_least_power():
    burst = controller(band__subbands=1).decide(granted([1.0, 0.05] * 4), NOW_S)
    assert np.abs(burst.samples()) ** 2 == pytest.approx(0.05 * PEAK_POWER, rel=1e-5)
    assert controller(band__subbands=1).decide(granted(), NOW_S) == Silence("no_power", 0)


def test_a_run_without_sub_bands_is_obeyed_as_ever():
    plain, told = (controller(band__subbands=x).decide(decision(), NOW_S) for x in (1, 8))
    assert np.array_equal(plain.samples(), told.samples())


@pytest.mark.parametrize("fed", [False, True], ids=["fixed", "fed"])
@pytest.mark.parametrize("backoff_db", [6, 12])
def test_a_payload_that_is_not_white_is_lowered_as_a_whole(fed, backoff_db):
    narrow = signal.resample_poly(gaussian(np.random.default_rng(0), 40_000), 4, 1)
    # Of constant power, in the middle of the highest sub-band.
    narrow = np.exp(1j * np.cumsum(0.1 * narrow.real + 2 * np.pi * 7 / 16))
    feed = Feed()
    feed.put(narrow)
    sender = controller(feed if fed else narrow, transmitter__backoff_db=backoff_db)
    samples = sender.decide(granted(), NOW_S).samples()
    found = spectrum(samples * 10 ** (backoff_db / 20 - 0.3)).mean(axis=1)
    assert (found <= 1.005 * np.maximum(ALLOWED, 1e-5)).all()
    assert found[7] > 0.95
    if fed:
        (report,) = feed.reports()
        assert report.sent_samples == len(narrow) == len(samples) - 640
        assert report.gain == pytest.approx(8**-0.5, rel=0.05)


def test_a_pilot_that_is_not_white_is_lowered_too(tmp_path):
    np.save(tmp_path / "tone.npy", np.exp(2j * np.pi * 0.43 * np.arange(640)))
    burst = controller(pilot__file=tmp_path / "tone.npy").decide(granted(), NOW_S)
    assert spectrum(burst.samples(0, 640), 64)[7].mean() == pytest.approx(1, abs=0.05)


def test_nothing_clips_with_no_backoff():
    samples = controller(transmitter__backoff_db=0).decide(granted(), NOW_S).samples()
    assert 0.99 < np.abs(samples).max() < 1
    assert spectrum(samples, 4096)[5].max() < 1e-4


def test_an_onset_lowers_the_rest_and_keeps_its_shape():
    sender = controller(transmitter__reaction_s=0.002)
    promised = granted(reaction_s=0.002, underlay_power_scale=0.2)
    burst, whole = sender.decide(promised, NOW_S), controller().decide(granted(), NOW_S).samples()
    before = burst.samples(0, 1000)
    sender.obey(onset(at=4500), START_S + 0.005)
    after = burst.samples(1000)
    assert np.array_equal(before, whole[:1000])
    assert np.abs(after - whole[1000:] * 0.1**0.5).max() < 1e-6


def test_without_the_promise_each_sub_band_is_held_to_the_underlay_power():
    burst = controller().decide(granted(reaction_s=0.002, underlay_power_scale=0.2), NOW_S)
    found = spectrum(burst.samples())[:, 20:44].mean(axis=1)
    assert found == pytest.approx(np.minimum(ALLOWED, 0.2), rel=0.06, abs=1e-6)


@pytest.mark.parametrize("subbands", [1, 8])
@pytest.mark.parametrize(
    "changes",
    [
        {"subband_power_scale": []},
        {"subband_power_scale": [0.5] * 3},
        {"subband_power_scale": [0.5] * 512},
        {"subband_power_scale": [0.5, 1.5]},
        {"subband_power_scale": [0.5, -0.1]},
        {"subband_power_scale": [0.5, float("nan")]},
        {"subband_power_scale": [0.1, 1.0]},
        {"subband_power_scale": [0.9, 1.0]},
        {"subband_occupancy": ["idle"] * 3},
    ],
    ids=lambda changes: str(changes)[:50],
)
def test_malformed_powers_give_silence(changes, subbands):
    answer = controller(band__subbands=subbands).decide(granted([0.5, 1.0], **changes), NOW_S)
    assert answer == Silence("malformed", 0)
