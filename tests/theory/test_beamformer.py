import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize

from sdr_cr.theory.beamformer import best_beam, lemma2_rate
from tests.support import exponential, gaussian, random_covariance, reference_values


def solve(r_ps, channel, presence):
    values, vectors = np.linalg.eigh(r_ps.astype(complex))
    weights = np.empty(len(channel), complex)
    rate = best_beam(np.maximum(values, 0), vectors.copy(), channel, float(presence), weights)
    return rate, weights


def rate_of(weights, r_ps, channel, presence):
    unit = weights / np.linalg.norm(weights)
    leak = max(np.vdot(unit, r_ps @ unit).real, 0.0)
    return lemma2_rate(abs(np.vdot(unit, channel)) ** 2, leak, float(presence))


def test_reference_values():
    values = reference_values()["beamformer"]
    for case in values["cases"]:
        r_ps = case["inr"] * exponential(4, case["correlation"])
        channel = np.array(values["h"]) @ [1, 1j] * case["snr"] ** 0.5
        assert solve(r_ps, channel, case["beta"])[0] == pytest.approx(case["best_rate"], rel=1e-6)
        matched = rate_of(channel, r_ps, channel, case["beta"])
        assert matched == pytest.approx(case["mrc_rate"], rel=1e-6)


@given(st.floats(-3, 6), st.floats(-16, 14))
def test_lemma_2_against_quadrature(log_signal, log_leak):
    signal, leak = 10**log_signal, 10**log_leak

    def integrand(y):
        return np.log2(1 + signal / (1 + leak * np.exp(y))) * np.exp(y - np.exp(y))

    expected = integrate.quad(integrand, -60, 5, limit=200, points=[-30, -10, 0])[0]
    assert lemma2_rate(signal, leak, 1.0) == pytest.approx(expected, rel=1e-5, abs=1e-8)


@pytest.mark.parametrize("seed", range(25))
def test_no_multistart_search_does_better(seed):
    rng = np.random.default_rng(seed)
    size, presence = int(rng.integers(1, 6)), rng.choice([0.02, 0.2, 0.6, 1.0])
    interferer = gaussian(rng, size)
    shape = np.outer(interferer, interferer.conj()) if seed % 2 else random_covariance(rng, size)
    r_ps, channel = (
        10 ** rng.uniform(-1, 5) * shape,
        gaussian(rng, size) * 10 ** rng.uniform(-1, 1.5),
    )
    rate, weights = solve(r_ps, channel, presence)
    assert np.linalg.norm(weights) == pytest.approx(1)
    assert rate_of(weights, r_ps, channel, presence) == pytest.approx(rate, rel=1e-7)
    nulling = np.linalg.solve(r_ps + np.eye(size), channel)
    for start in (channel, nulling, *gaussian(rng, 4, size)):
        found = optimize.minimize(
            lambda x: -rate_of(x.view(complex), r_ps, channel, presence), start.view(float)
        )
        assert -found.fun <= rate + 1e-7
