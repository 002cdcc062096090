"""Short runs of benchmarks/subbands.py: what sub-bands deliver in closed loop."""

import pytest

from benchmarks import subbands as bench
from tests.support import shared


@pytest.mark.parametrize(
    ("antennas", "decay_samples", "expected"),
    [(4, 0.25, (4.19, 4.69)), (4, 1, (1.96, 4.32)), (4, 4, (0.77, 3.37)), (2, 1, (0.78, 2.40))],
)
def test_the_yardstick_gives_the_designs_figures(antennas, decay_samples, expected):
    found = [bench.table_rate(antennas, decay_samples, count, draws=400) for count in (1, 16)]
    assert found == pytest.approx(expected, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("antennas", "decay_samples", "count"), [(4, 1, 16), (2, 1, 16), (4, 4, 16), (4, 4, 64)]
)
def test_estimated_channels_give_nine_tenths_of_the_known_rate(antennas, decay_samples, count):
    found = bench.rates(
        bench.drawn_air(antennas, decay_samples), count, frames=20 if count == 16 else 5
    )
    assert 0.9 * found.known <= min(found.weights, found.output)
    assert found.weights < 1.05 * found.known


def test_measured_channels_give_nineteen_twentieths():
    found = bench.rates(bench.measured_air(shared("channels/wifi_3x2.npy")), 16, frames=10)
    assert 0.95 * found.known <= min(found.weights, found.output)


@pytest.mark.slow
def test_three_narrow_primaries_are_each_protected_at_a_higher_rate():
    whole, split = (bench.narrow_primaries(count, frames=250) for count in (1, 16))
    assert all(bench.holds(split[f"outage_{k}"]) for k in (1, 2, 3))
    assert split["rate"].mean >= 1.3 * whole["rate"].mean


@pytest.mark.slow
def test_the_score_would_show_a_transmitter_that_did_not_shape(monkeypatch):
    from sdr_cr.simulation.scene import Scene

    send = Scene.send
    monkeypatch.setattr(Scene, "send", lambda self, at, allowed: send(self, at, [max(allowed)]))
    found = bench.narrow_primaries(16, frames=60)
    assert not any(bench.holds(found[f"outage_{k}"]) for k in (1, 2, 3))
