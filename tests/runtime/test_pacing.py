"""Deadlines and overload, with a source and an output that are made slow on purpose."""

import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import closing
from itertools import pairwise

import numpy as np
import pytest

from sdr_cr import load_settings
from sdr_cr.frame import FrameLayout
from sdr_cr.noise.choice import choose_reference
from sdr_cr.receiver.scenario import scenario_of
from sdr_cr.receiver.warm_up import warm_up
from sdr_cr.runtime.background import BackgroundRunner
from sdr_cr.runtime.clock import LiveClock, PacedClock
from sdr_cr.runtime.inputs import live_input
from sdr_cr.runtime.options import RunOptions
from sdr_cr.runtime.pipeline import Pipeline
from sdr_cr.runtime.session import Session
from sdr_cr.simulation.air import Air
from sdr_cr.sources.base import Block, SourceInfo
from sdr_cr.theory.design import make_plan
from tests.bands import band
from tests.support import cli, wait_until

SETTINGS = load_settings(
    None,
    {
        "source.rate_hz": 1e5,
        "source.channels": 1,
        "frame.duration_s": 0.01,
        "sensing.noise_dbfs": -40,
    },
)
PATTERN = np.arange(10) % 3 == 0


class Buffered:
    """A radio with an endless buffer: it never loses a sample, however late it is read."""

    info = SourceInfo(name="buffered", rate_hz=1e5, channels=1)

    def __init__(self, waits):
        self.samples, self.waits = (
            band(PATTERN, snr_db=25).reshape(-1, 1).astype(np.complex64),
            waits,
        )
        self.position, self.started_s = 0, None

    def read(self, wanted_samples):
        self.started_s = self.started_s or time.perf_counter()
        block = self.samples[self.position % len(self.samples) :][:wanted_samples]
        self.position += len(block)
        time.sleep(self.waits * max(self.started_s + self.position / 1e5 - time.perf_counter(), 0))
        return Block(block)


@pytest.mark.slow
@pytest.mark.parametrize("live", [False, True])
def test_overload_drops_whole_frames_and_says_so(live, caplog):
    layout, stop, frames = FrameLayout.of(SETTINGS), threading.Event(), []
    clock = LiveClock(layout) if live else PacedClock(layout, stop)
    pipeline = Pipeline(SETTINGS, Buffered(live), clock, lambda: choose_reference(SETTINGS, 1))
    pipeline.hooks.frame += [lambda *frame: frames.append(frame), lambda *_: time.sleep(0.025)]
    pipeline.run(stop, 400)
    decisions = [decision for decision, _ in frames]
    assert pipeline.tally.dropped_frames == 400 - len(decisions) > 100
    assert "dropping whole frames" in caplog.text
    for before, decision in pairwise(decisions):
        assert decision.start_sample == 1000 * decision.frame
        assert ("gap" in decision.flags) == (decision.frame != before.frame + 1)
        if "gap" not in decision.flags:  # so the samples are still those of this frame
            assert (decision.occupancy == "busy") == PATTERN[decision.frame % 10]
    if not live:
        assert any("late" in decision.flags and "late" in beam.flags for decision, beam in frames)


@pytest.mark.skipif(not hasattr(os, "SCHED_IDLE"), reason="idle priority is Linux's")
def test_the_planning_process_gives_way_to_the_stream():
    planner = BackgroundRunner()
    try:
        assert os.sched_getscheduler(planner._process.pid) == os.SCHED_IDLE
        assert os.getsid(planner._process.pid) == os.getsid(0)
    finally:
        planner.close()
    wait_until(lambda: planner._process.returncode is not None)


def test_the_planning_process_agrees_and_its_death_does_no_harm(monkeypatch):
    # At idle priority, it would get no turn while other tests fill the cores.
    monkeypatch.setattr("sdr_cr.runtime.background._lower_priority", lambda pid: None)
    scenario, planner, here = scenario_of(SETTINGS), BackgroundRunner(), []
    expected = make_plan(scenario)
    monkeypatch.setattr("sdr_cr.runtime.background.make_plan", lambda x: here.append(x) or expected)

    def made_elsewhere():
        here.clear()
        assert planner.plan(scenario) == expected
        return not here

    try:
        wait_until(made_elsewhere)
    finally:
        planner.close()
    assert not made_elsewhere()


@pytest.mark.realtime
@pytest.mark.skipif(not os.path.exists("/proc/self/schedstat"), reason="it reads Linux's /proc")
def test_a_paced_run_starts_once_its_planning_process_has(monkeypatch):
    monkeypatch.setattr("sdr_cr.runtime.background._START_S", 60)
    monkeypatch.setattr("sdr_cr.runtime.background._START_CHECK_S", 0.5)  # the host may stall
    planners = []
    monkeypatch.setattr(
        "sdr_cr.runtime.session.BackgroundRunner",
        lambda: planners.append(BackgroundRunner()) or planners[0],
    )
    session = Session(live_input(Air(SETTINGS), SETTINGS), RunOptions(realtime=True, frames=2))
    answered = planners[0]._pipe.poll()
    session.run()
    assert answered


def test_a_planning_process_that_gets_no_turn_is_not_waited_for(monkeypatch):
    monkeypatch.setattr("sdr_cr.runtime.background._START_S", 1e6)
    with closing(BackgroundRunner()) as planner:
        planner._process.send_signal(signal.SIGSTOP)
        planner.plan(scenario_of(SETTINGS))
        planner.wait_for_start()
        assert not planner._pipe.poll()


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        [],
        ["design.model=paper", "beam.interference=average"],
        ["beam.interference=average", "sensing.detector=eigenvalue"],
    ],
)
def test_no_kernel_is_loaded_after_the_first_sample(changes):
    script = """
import gc, sys
from numba.core.dispatcher import Dispatcher
from sdr_cr.config import load_settings, parse_assignments
from sdr_cr.runtime.inputs import live_input
from sdr_cr.runtime.options import RunOptions
from sdr_cr.runtime.session import Session
from sdr_cr.simulation.air import Air

settings = load_settings(None, parse_assignments(["source.rate_hz=2e5", *sys.argv[1:]]))
session = Session(live_input(Air(settings), settings), RunOptions(frames=200, beam_out="/dev/null"))
kernels = [x for x in gc.get_objects() if isinstance(x, Dispatcher)]
before = [len(x.signatures) for x in kernels]
assert session.run().counts.frames == 200 and sum(before) > 8
print([x for x, count in zip(kernels, before) if len(x.signatures) != count])
"""
    done = subprocess.run([sys.executable, "-c", script, *changes], capture_output=True, text=True)
    assert done.stdout == "[]\n", done.stderr


@pytest.mark.slow
def test_the_summary_gives_latency_late_frames_and_margin():
    summary = cli("demo", "--frames", 50).stdout
    for words in (
        "99th percentile",
        "times real time",
        "late for a 2 ms budget",
        "truth    outage",
    ):
        assert words in summary


def test_queued_samples_do_not_pass_for_new_ones():
    source, layout, decisions = Buffered(waits=True), FrameLayout.of(SETTINGS), []
    pipeline = Pipeline(SETTINGS, source, LiveClock(layout), lambda: choose_reference(SETTINGS, 1))
    warm_up(SETTINGS, layout, source.info.sample_type)
    pipeline.hooks.decision.append(decisions.append)
    source.started_s, started_unix_s = time.perf_counter() - 0.5, time.time() - 0.5
    pipeline.run(threading.Event(), 120)
    timed = {x.frame: x.timing.frame_start_unix_s for x in decisions if x.timing.frame_start_unix_s}
    assert 0 not in timed
    assert np.median([at - started_unix_s - frame / 100 for frame, at in timed.items()]) < 0.02
    assert sum(frame < 40 for frame in timed) < 20
