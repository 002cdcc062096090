"""Shaped bursts, judged by the spectrum of their samples."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from sdr_cr.dsp.shaping import BURST_FLOOR, STEADY_FLOOR, Part, ShapedBurst, shaping_taps

POWERS = st.sampled_from([0.0, 1.0]) | st.floats(0, 1) | st.floats(-7, 0).map(lambda x: 10**x)
ALLOWED = st.sampled_from([2, 4, 16, 64]).flatmap(
    lambda n: st.lists(POWERS, min_size=n, max_size=n)
)


def qpsk(count, seed=0):
    quarters = np.random.default_rng(seed).integers(4, size=count)
    return np.exp(1j * np.pi * (quarters / 2 + 0.25)).astype(np.complex64)


def shaped(allowed, samples, *, white=True, limit=100.0):
    return ShapedBurst(allowed, [Part.of(samples, white=white)], limit).read(0, len(samples))


def subband_densities(samples, count):
    """Of the samples with silence before and after them."""
    points = 1024 * -(-4 * len(samples) // 1024)
    powers = np.abs(np.fft.fftshift(np.fft.fft(samples.astype(complex), points))) ** 2
    return powers.reshape(count, -1).mean(axis=1) / len(samples)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(ALLOWED, st.sampled_from([100, 10_000, 10**8]))
def test_no_frequency_gets_more_than_its_sub_band_allows(allowed, length):
    taps, count = shaping_taps(allowed, length * len(allowed)), len(allowed)
    gains = np.abs(np.fft.fftshift(np.fft.fft(taps.astype(complex), 512 * count))) ** 2
    # Each sub-band's upper edge is held to its limit too.
    most = np.maximum(gains, np.roll(gains, -1)).reshape(count, -1).max(axis=1)
    assert (most <= np.maximum(allowed, STEADY_FLOOR) * (1 + 1e-5)).all()


def test_little_of_the_allowed_power_is_given_up():
    allowed = np.ones(16)
    allowed[5], allowed[11] = 0.1, 0
    found = subband_densities(shaped(allowed, qpsk(200_000)), 16)
    assert found[[0, 1, 2, 3, 7, 8, 9, 13, 14, 15]] == pytest.approx(1, abs=0.03)
    assert found[5] == pytest.approx(0.1, rel=0.04)
    assert found[[4, 6, 10, 12]].min() > 0.88


@pytest.mark.parametrize("weak", [0.0, 0.002, 0.02])
@pytest.mark.parametrize("length", [1500, 6000])
@pytest.mark.parametrize("pattern", [[0] * 15 + [1], [1] * 15 + [0], [0, 1] * 8])
def test_the_clicks_of_a_bursts_ends_are_counted(pattern, length, weak):
    allowed = np.where(pattern, 1.0, weak)
    found = [subband_densities(shaped(allowed, qpsk(length, seed)), 16) for seed in range(20)]
    mean, error = np.mean(found, axis=0), np.std(found, axis=0) / 20**0.5
    assert (mean - 3.5 * error <= np.maximum(allowed, BURST_FLOOR)).all()


def test_a_burst_is_the_plain_convolution_with_no_delay_however_it_is_read():
    allowed, samples = [1, 0.2, 1, 1, 0, 0, 1, 0.5], qpsk(30_001)
    parts = Part.of(samples[:640], white=True), Part.of(samples[640:], white=True)
    burst = ShapedBurst(allowed, parts, 100.0)
    pieces = np.concatenate([burst.read(at, at + 777).copy() for at in range(0, 30_001, 777)])
    assert np.array_equal(pieces, ShapedBurst(allowed, parts, 100.0).read(0, 30_001))
    assert np.abs(pieces - signal.fftconvolve(samples, burst.taps, "same")).max() < 1e-5
    assert np.abs(burst.taps - burst.taps[::-1].conj()).max() < 1e-7


@pytest.mark.parametrize("allowed", [[0.3] * 16, [1, 1, 0.05, 1] * 4], ids=["even", "uneven"])
@pytest.mark.parametrize("cycles", [0.0, 0.1, -0.34, 0.125, 0.1251, -0.5])
@pytest.mark.parametrize("length", [300, 25_000])
def test_a_tone_is_held_to_its_sub_bands_power(allowed, cycles, length):
    tone = np.exp(2j * np.pi * cycles * np.arange(length)).astype(np.complex64)
    found = subband_densities(shaped(allowed, tone, white=False), 16)
    assert (found <= 1.02 * np.array(allowed)).all()
    assert found.max() > 0


def test_a_payload_that_turns_narrow_is_lowered_from_there_on():
    samples = np.append(qpsk(50_000), np.exp(0.6j * np.arange(50_000))).astype(np.complex64)
    sent = shaped([1] * 16, samples, white=False)
    assert 0.8 < np.mean(np.abs(sent[:40_000]) ** 2) <= 1
    assert subband_densities(sent[60_000:], 16).max() == pytest.approx(1, abs=0.01)


def test_the_peaks_that_shaping_adds_stay_under_the_limit():
    allowed, samples = [1, 1, 0, 1], qpsk(50_000)
    free, held = shaped(allowed, samples), shaped(allowed, samples, limit=1.0)
    assert np.abs(free).max() > 1.5
    assert np.abs(held).max() == pytest.approx(1, abs=1e-6)
    # They are scaled and not clipped, which would fill the empty sub-band.
    assert subband_densities(held, 4)[2] < 1e-4
