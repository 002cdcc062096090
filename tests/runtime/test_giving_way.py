"""A helper thread's turns, on a clock that the test moves."""

import sys
from types import SimpleNamespace

import pytest

from sdr_cr.runtime.giving_way import giving_way

STEP_S = 1e-5


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now_s=0.0, rests=[])

    def sleep(length_s):
        clock.rests.append((clock.now_s, clock.now_s + length_s))
        clock.now_s += length_s

    def step():
        clock.now_s += STEP_S

    clock.step = step
    fake = SimpleNamespace(perf_counter=lambda: clock.now_s, sleep=sleep)
    monkeypatch.setattr("sdr_cr.runtime.giving_way.time", fake)
    return clock


def test_work_goes_in_short_turns_until_it_is_overdue(clock):
    with giving_way(0.02):
        for _ in range(2000):
            clock.step()
    starts, ends = zip(*clock.rests, strict=True)
    assert max(start - end for start, end in zip(starts, (0, *ends), strict=False)) < 2.5e-4
    assert sum(ends) - sum(starts) > 0.015
    assert 0.018 < starts[-1] < 0.02 < clock.now_s - 0.01


def test_the_rests_end_with_the_block_even_if_it_fails(clock):
    with pytest.raises(KeyError), giving_way(1.0):
        raise KeyError
    for _ in range(100):
        clock.step()
    assert not clock.rests


def test_a_profiler_keeps_its_hook(clock):
    seen = []
    sys.setprofile(lambda frame, *_: seen.append(frame.f_code.co_name))
    try:
        with giving_way(1.0):
            clock.step()
        clock.step()
    finally:
        sys.setprofile(None)
    assert seen.count("step") == 4  # a call and a return each
