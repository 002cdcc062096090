"""The five safety rules of docs/architecture.md. Rule 5's outputs are in runtime/test_faults.py."""

import json
import threading

import numpy as np
import pytest

from sdr_cr import Burst, Silence, TransmitController, load_settings
from sdr_cr.noise.choice import choose_reference
from sdr_cr.receiver.frame_receiver import FrameReceiver
from sdr_cr.receiver.requests import Requests
from sdr_cr.runtime.background import BackgroundRunner
from sdr_cr.simulation.loop import ClosedLoop
from tests.bands import FRAME, LISTEN, PINNED, band, calls, hear, listener, measured
from tests.support import PAPER, cli


def spoil(frames, how):
    if how == "nan":
        frames[5, 17, 0] = np.nan
    elif how == "infinity":
        frames[5, 17, 1] = np.inf
    else:
        frames[5] *= {"zeros": 0, "20 dB low": 0.1, "dead channel": np.array([1, 0])}[how]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("how", "flag"),
    [
        ("nan", "invalid"),
        ("infinity", "invalid"),
        ("zeros", "invalid"),
        ("20 dB low", "below_noise"),
        ("dead channel", "dead_channel"),
    ],
)
def test_rule_1_a_bad_window_is_unknown(how, flag):
    frames, receiver = band([0] * 10, 2), measured(2)
    spoil(frames, how)
    decisions = hear(receiver, frames)
    assert (decisions[5].occupancy, decisions[5].flags) == ("unknown", [flag])
    assert decisions[5].power_scale == receiver.plan.power_busy < receiver.plan.power_idle
    assert decisions[4].power_scale == decisions[9].power_scale == receiver.plan.power_idle


def test_rule_1_no_reference_is_unknown():
    receiver = listener()
    decisions = hear(receiver, band([0] * 400))
    assert {(x.occupancy, x.power_scale, *x.flags) for x in decisions} == {
        ("unknown", receiver.plan.power_busy, "uncalibrated")
    }


def test_rule_1_a_gap_is_unknown_and_keeps_the_grid():
    receiver, x = measured(), band([0] * 10).reshape(-1, 1)
    decisions = receiver.feed(x[:1500]) + receiver.skip(10) + receiver.feed(x[1510:3200])
    decisions += receiver.skip(3000) + receiver.feed(x[6200:])
    assert [(x.frame, x.occupancy) for x in decisions] == [
        (0, "idle"), (1, "unknown"), (2, "idle"), (3, "unknown"), (6, "unknown"),
        (7, "idle"), (8, "idle"), (9, "idle"),
    ]  # fmt: skip
    assert all(x.start_sample == FRAME * x.frame for x in decisions)
    assert all((x.occupancy == "unknown") == (x.flags == ["gap"]) for x in decisions)
    assert [x.sequence for x in decisions] == list(range(8))


@pytest.mark.slow
def test_rule_2_a_decision_holds_for_its_own_frame_only():
    settings = load_settings(None, {"source.rate_hz": 1e5, "frame.duration_s": 0.1})
    decision, _ = next(ClosedLoop(settings).frames(1))
    decision.timing.frame_start_unix_s = 1000.0
    burst = TransmitController(settings).decide(decision, 1000.003)
    assert isinstance(burst, Burst)
    assert 1000 + decision.sensing_samples / 1e5 < burst.start_unix_s < burst.end_unix_s <= 1000.1
    assert isinstance(TransmitController(settings).decide(decision, 1000.101), Silence)


@pytest.mark.slow
@pytest.mark.parametrize(
    "pins",
    [
        {"sensing.false_alarm": 1e-9, "sensing.duration_s": 5e-6},
        {"sensing.false_alarm": 0.4},
        {"sensing.detection": 0.5},
        {"sensing.duration_s": 1e-6},
    ],
)
def test_rule_3_any_threshold_keeps_the_target(pins):
    loop = ClosedLoop(load_settings(None, PAPER | pins | {"primary.activity": 0.8}))
    list(loop.frames(2000))
    mean, low, high = loop.score.estimates()["outage"]
    assert mean - 1.5 * (mean - low) <= 0.02
    # A window of six samples misses so many primaries that the watch sees some of them. The ledger
    # charges for those as seen and by their probability too, which may leave a tenth unused.
    least = 0.018 if pins == {"sensing.duration_s": 1e-6} else 0.02
    assert mean + 1.5 * (high - mean) >= least


def test_rule_4_an_impossible_target_gives_silence_and_the_lowest_outage():
    done = cli("design", "--json", "--set", "primary.outage_target=1e-5")
    plan = json.loads(done.stdout)
    assert (plan["power_idle"], plan["power_busy"], plan["feasible"]) == (0, 0, False)
    assert "lowest outage possible is 0.0124 %" in done.stderr
    decisions = hear(measured(primary__outage_target=1e-5), band([0, 1]))
    assert [(x.power_scale, x.power_dbm, x.flags) for x in decisions] == [
        (0, None, ["infeasible"])
    ] * 2


class Messages:
    def __init__(self):
        self.decisions, self.beams = [], []
        self.decision, self.beam = self.decisions.append, self.beams.append

    def onset(self, onset):
        pass

    def frame_end(self):
        pass


def test_rule_5_a_replan_that_never_ends_holds_up_no_decision():
    release = threading.Event()

    class Stuck(BackgroundRunner):
        def submit(self, work):
            return super().submit(lambda: release.wait() and work())

    settings = load_settings(None, LISTEN | PINNED | {"source.channels": 1})
    planner, sink = Stuck(), Messages()
    try:
        receiver = FrameReceiver(settings, choose_reference(settings, 1), sink, runner=planner)
        Requests(settings, receiver.post).apply({"primary.outage_target": 0.1})
        receiver.feed(band([0, 1] * 300).reshape(-1, 1).astype(np.complex64))
        assert list(calls(sink.decisions)) == ["idle", "busy"] * 300
        assert {x.outage_target for x in sink.decisions} == {0.1}  # the powers do not wait for it
    finally:
        release.set()
        planner.close()
