import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sdr_cr.theory.channel import Channel
from sdr_cr.theory.fading import gain_cdf
from sdr_cr.theory.harm import Harm
from sdr_cr.theory.link import PrimaryLink
from tests.support import draw_channels, exponential, random_covariance, reference_values


def paper_link(correlation):
    matrix = 10 * exponential(4, correlation).astype(complex)
    return PrimaryLink(Channel(matrix, matrix), Harm(10**0.3))


def test_reference_values():
    values = reference_values()
    for row in values["primary_link"]:
        assert paper_link(row["correlation"]).silent_outage == pytest.approx(row["G"], rel=0.005)
    for row in values["outage"]:
        found = paper_link(row["correlation"]).curve.outage(row["power_scale"])
        assert found == pytest.approx(row["exact"], rel=0.005)


@pytest.mark.parametrize("size", [1, 2, 3, 8, 16, "rank one"])
def test_against_monte_carlo(size):
    rng = np.random.default_rng(1)
    if size == "rank one":
        r_pp, r_sp = 10 * np.ones((3, 3), complex), 10 * random_covariance(rng, 3)
    else:
        r_pp, r_sp = 30 / size * random_covariance(rng, size), 20 * random_covariance(rng, size)
    own, other = (draw_channels(rng, matrix, 300_000) for matrix in (r_pp, r_sp))
    gain = np.sum(np.abs(own) ** 2, axis=1)
    leak = np.abs(np.sum(own.conj() * other, axis=1)) ** 2 / gain
    link = PrimaryLink(Channel(r_pp, r_sp), Harm(2.0))
    for power in (0, 0.05, 0.3, 1):
        counted = np.mean(gain / (1 + power * leak) < 2)
        assert link.curve.outage(power) == pytest.approx(
            counted, abs=4 * np.sqrt(counted / 3e5) + 1e-5
        )


@given(st.integers(1, 16), st.floats(1e-3, 50))
def test_equal_eigenvalues_give_the_gamma_law(size, gain):
    assert gain_cdf([2.0] * size, gain)[0] == pytest.approx(
        stats.gamma.cdf(gain / 2, size), rel=1e-8
    )


@given(st.floats(0, 0.95), st.floats(1e-6, 0.9))
def test_power_for_inverts_the_outage_from_the_safe_side(correlation, target):
    link = paper_link(correlation)
    power = link.curve.power_for(target)
    if link.silent_outage >= target:
        assert power == 0
    else:
        assert link.curve.outage(power) <= target
        assert power == 1 or link.curve.outage(power) == pytest.approx(target, rel=1e-6)
