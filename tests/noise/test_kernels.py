"""The window's measures, its excerpt and spectrum, clipping and the weights, against NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from sdr_cr.dsp import weights
from sdr_cr.dsp.clipping import count_clipped, count_piled
from sdr_cr.dsp.excerpt import Excerpt
from sdr_cr.dsp.periodogram import BINS, Periodogram
from sdr_cr.dsp.window import WindowMeasures, measure_window
from sdr_cr.noise.reference import whitener
from tests.noise.signals import carrier
from tests.support import gaussian, random_covariance

seeded = settings(max_examples=25, deadline=None, derandomize=True)


def measured(x, noise, sensed, dc_known):
    own = noise[np.ix_(sensed, sensed)]
    covariance, whitened = np.zeros_like(noise), np.zeros_like(own)
    sums = np.vstack([x.T @ x.conj(), x.sum(axis=0)])
    arguments = np.array(sensed, np.intp), whitener(own), own.diagonal().real.copy()
    found = measure_window(sums, len(x), dc_known, *arguments, covariance, whitened)
    return WindowMeasures(*found), covariance


@pytest.mark.parametrize("dc_known", [False, True])
def test_a_window_is_measured_as_its_whitened_samples_are(dc_known):
    rng, sensed = np.random.default_rng(0), [0, 2, 3]
    noise = random_covariance(rng, 4)
    x = gaussian(rng, 300, 4) @ gaussian(rng, 4, 4) + [1, 2j, 0, -1]
    found, covariance = measured(x, noise, sensed, dc_known)
    expected = x.T @ x.conj() / 300 if dc_known else np.cov(x.T)
    own, white = np.ix_(sensed, sensed), whitener(noise[np.ix_(sensed, sensed)])
    whitened = white @ expected[own] @ white
    alike = np.abs(whitened) ** 2 / np.outer(whitened.diagonal(), whitened.diagonal()).real
    assert covariance == pytest.approx(expected)
    assert found.power == pytest.approx(expected[own].trace().real / 3)
    assert found.energy == pytest.approx(
        np.linalg.solve(noise[own], expected[own]).trace().real / 3
    )
    assert found.about_mean == pytest.approx(np.var(x[:, sensed] @ white.T, axis=0, ddof=1).mean())
    assert found.weakest == pytest.approx(
        min(np.var(x, 0, ddof=1)[sensed] / noise[own].diagonal().real)
    )
    assert found.coherence == pytest.approx(alike[np.triu_indices(3, 1)].mean())


@pytest.mark.parametrize("value", [0, 0.3, np.nan, 1e20])
def test_a_constant_window_is_unusable(value):
    found, _ = measured(np.full((50, 2), value, complex), np.eye(2, dtype=complex), [0, 1], True)
    assert np.isnan(found).all()


@seeded
@given(st.integers(1, 30_000), st.integers(1, 5), st.lists(st.integers(0, 30_000), max_size=5))
def test_an_excerpt_is_the_same_for_any_chunking_and_spans_the_window(count, channels, cuts):
    x = np.zeros((count, channels, 2), np.int16)
    x[..., 0], x[..., 1] = np.arange(count)[:, None], np.arange(channels)
    kept = []
    for parts in ([x], np.split(x, sorted(cuts))):
        excerpt = Excerpt(channels)
        excerpt.start(count)
        for index, part in enumerate(parts):
            excerpt.add(part, index == len(parts) - 1)
        kept.append(32768 * excerpt.samples)
    assert np.array_equal(*kept)
    assert np.all(kept[0].imag == np.arange(channels))
    steps = np.diff(kept[0][:, 0].real, prepend=-1, append=count)
    assert 1 <= steps.min() <= steps.max() <= max(count / 3, 1)


@pytest.mark.parametrize("length", [BINS, 100])
def test_the_periodogram_is_welchs(length):
    x = gaussian(np.random.default_rng(0), 2 * length, 3).astype(np.complex64)
    dc = np.array([0, 1, 2j], np.complex64)
    periodogram = Periodogram(length, range(0, length + 1, length // 2), np.array([2]), 3)
    periodogram.excess((x + dc).reshape(-1).view(np.float32), dc, np.array([2.0]), 2.0)
    _, expected = signal.welch(x[:, 2], 1, "hann", length, None, BINS, False, False)
    assert periodogram.power == pytest.approx(expected / 4, rel=1e-3)


@pytest.mark.parametrize("top", [32767, 2047, 127])
def test_the_negative_rail_of_a_driver_lies_beyond_one(top):
    counts = np.clip(np.round(np.random.default_rng(0).normal(0, 0.7 * top, 2000)), -top - 1, top)
    values = (counts / top).astype(np.float32)
    at_rails = np.sum((counts == top) | (counts == -top - 1))
    assert count_clipped(values) == count_piled(values, 2) == at_rails > 200
    assert count_piled(values * np.float32(0.013), 2) == at_rails


@seeded
@given(st.floats(0.2, 300), st.floats(0, 100), st.floats(0, 0.5), st.integers(20, 4000))
def test_rounded_noise_and_tones_are_not_piled_up(deviation, amplitude, frequency, count):
    x = deviation * gaussian(np.random.default_rng(count), count)
    x += amplitude * carrier(count, frequency)
    assert count_piled(np.round(x.view(float)).astype(np.float32), 2) == 0


@pytest.mark.parametrize("size", [1, 2, 5])
def test_the_weights_are_the_minimum_variance_ones(size):
    rng = np.random.default_rng(size)
    noise, channel, jammer = random_covariance(rng, size), *gaussian(rng, 2, size)
    covariance, white = 2 * noise + 100 * np.outer(jammer, jammer.conj()), whitener(noise)
    values, vectors = weights.whitened_modes(covariance, white, 2.0)
    white_weights = np.empty(size, complex)
    white_channel = weights.whiten(white, channel, 0.5**0.5, False)
    sinr = weights.minimum_variance(values, vectors, white_channel, white_weights)
    best = np.linalg.solve(covariance, channel)
    assert sinr == pytest.approx(np.vdot(channel, best).real)
    assert weights.whiten(white, white_weights, 1.0, True) == pytest.approx(
        best / np.linalg.norm(best)
    )
    assert weights.mean_power(np.linalg.inv(noise), 3 * noise) == pytest.approx(3)
    assert weights.blend(noise, 0.25, covariance, 2.0) == pytest.approx(noise / 4 + 2 * covariance)


def test_shrinking_evens_out_noise_and_keeps_an_interferer():
    x = gaussian(np.random.default_rng(0), 200, 6) * [1, 1, 1, 1, 1, 5]
    before = np.linalg.eigvalsh(x.T @ x.conj() / 200)
    values = before.copy()
    weights.shrink(values, 200.0, 0.1)
    assert values == pytest.approx([*[before[:5].mean()] * 5, before[5]])
    weights.shrink(values, 200.0, 2.0)
    assert values[:5] == pytest.approx([2] * 5)
