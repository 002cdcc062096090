"""Loss against the clock, on a clock that the test holds."""

import logging

import numpy as np
import pytest

from sdr_cr.notices import Warnings
from sdr_cr.sources.live.timeline import Pace, Stamps

RATE_HZ = 1e6
DUE_S = np.arange(1, 2001) * 0.01  # reads of 10,000 samples


def shortfalls(arrivals_s):
    pace = Pace(RATE_HZ, 0.0)
    return [lost for now_s in arrivals_s if (lost := pace.advance(10_000, now_s))]


def test_a_lasting_shortfall_is_reported_once():
    assert shortfalls(DUE_S + 0.3 * (DUE_S > 5)) == [pytest.approx(300_000, rel=0.01)]


def test_jitter_and_a_slow_crystal_are_no_loss():
    jitter_s = np.random.default_rng(0).uniform(0, 0.009, len(DUE_S))
    assert shortfalls(DUE_S + jitter_s) == []
    assert shortfalls(np.arange(1, 100_000) * 0.01 * (1 + 1e-4)) == []


def test_a_stall_that_is_caught_up_is_no_loss():
    catching_up_s = np.where(DUE_S > 5, 7 + (DUE_S - 5) * 0.7, 0)
    assert shortfalls(np.maximum(DUE_S, catching_up_s)) == []


def test_a_gap_is_estimated_net_of_the_usual_latency():
    pace = Pace(RATE_HZ, 0.0)
    for now_s in DUE_S[:100] + 0.02:
        pace.advance(10_000, now_s)
    assert pace.estimate_loss(10_000, 1.01 + 0.02 + 0.25) == pytest.approx(250_000, abs=200)


def test_timestamps_that_run_ahead_of_the_clock_are_dropped():
    pace, stamps = Pace(RATE_HZ, 0.0), Stamps(RATE_HZ, usable=True)
    for index, now_s in enumerate(DUE_S[:50]):
        if stamps.usable:
            pace.advance(10_000 + (stamps.check(index * 20_000_000, pace, now_s) or 0), now_s)
            stamps.advance(10_000)
            assert stamps.next_ns() is None
    assert not stamps.usable


def test_repeated_warnings_are_summed_up(monkeypatch, caplog):
    warnings = Warnings(logging.getLogger("test"))
    for _ in range(3):
        warnings.warn("Lost %d.", 5)
    monkeypatch.setattr("sdr_cr.notices._REPEAT_S", 0)
    warnings.warn("Lost %d.", 6)
    assert [message[:16] for message in caplog.messages] == ["Lost 5.", "Lost 6. (3 times"]
