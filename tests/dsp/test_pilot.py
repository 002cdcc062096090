import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdr_cr.dsp.pilot import PilotFinder
from sdr_cr.frame import builtin_pilot
from tests.support import gaussian

PILOT = builtin_pilot(256)
FINDER = PilotFinder(PILOT, 4, 65, 0.02)
NO_DC = np.zeros(4, complex)


@given(st.integers(0, 64), st.floats(-0.02, 0.02), st.sampled_from([0, 100]))
def test_timing_offset_and_channel_are_found_beside_a_strong_primary(lag, cycles, primary):
    rng = np.random.default_rng(lag)
    channel, interferer = np.array([2, -2j, 1 + 1j, 2]), primary * np.array([1, 1, -1j, 0.5j])
    x = gaussian(rng, 320, 4) + gaussian(rng, 320, 1) * interferer + 5
    x[lag : lag + 256] += np.outer(PILOT * np.exp(2j * np.pi * cycles * np.arange(256)), channel)
    fit = FINDER.find(x.astype(np.complex64), NO_DC + 5)
    assert (fit.found, fit.lag) == (True, lag)
    assert fit.cycles_per_sample == pytest.approx(cycles, abs=2e-4)
    covariance = np.eye(4) + np.outer(interferer, interferer.conj())
    weights = np.linalg.solve(fit.residual, fit.channel)
    sinr = abs(np.vdot(weights, channel)) ** 2 / np.vdot(weights, covariance @ weights).real
    assert sinr > 0.9 * np.vdot(channel, np.linalg.solve(covariance, channel)).real


def test_noise_and_a_primary_are_not_a_pilot():
    rng = np.random.default_rng(0)
    x = gaussian(rng, 1500, 320, 4) + 10 * gaussian(rng, 1500, 320, 1) * gaussian(rng, 1500, 1, 4)
    assert sum(FINDER.find(each, NO_DC).found for each in x.astype(np.complex64)) <= 1


@pytest.mark.parametrize("value", [0, np.nan, np.inf, 1e30])
def test_unusable_samples_give_nothing(value):
    assert FINDER.find(np.full((320, 4), value, np.complex64), NO_DC) is None
