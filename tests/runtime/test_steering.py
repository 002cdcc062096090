"""Requests during a run: they are obeyed by the next frame, and a recording keeps them."""

import threading
from contextlib import closing

import numpy as np
import pytest
import zmq

from sdr_cr import control, load_settings, subscribe
from sdr_cr.noise.choice import choose_reference
from sdr_cr.receiver.frame_receiver import FrameReceiver
from sdr_cr.receiver.journal import Journal
from sdr_cr.receiver.requests import Requests
from sdr_cr.runtime.background import BackgroundRunner
from tests.bands import LISTEN, PINNED, band
from tests.receiver.test_safety import Messages
from tests.support import cli, free_endpoint, records, sets, started, wait_until, without_occasion
from tests.traffic import true_outage

SETTINGS = load_settings(None, LISTEN | PINNED | {"source.channels": 1})


class Gated(BackgroundRunner):
    """Its plans hang until `gate` is set."""

    def __init__(self):
        super().__init__()
        self.gate, self.jobs = threading.Event(), []

    def submit(self, work):
        self.jobs.append(super().submit(lambda: self.gate.wait() and work()))
        return self.jobs[-1]


def frames(count):
    return band([1] * count).reshape(-1, 1).astype(np.complex64)


def test_a_stream_of_tightenings_is_obeyed_frame_by_frame_while_no_plan_ever_comes():
    with closing(Gated()) as runner:
        sink, threads = Messages(), threading.active_count()
        receiver = FrameReceiver(SETTINGS, choose_reference(SETTINGS, 1), sink, runner=runner)
        requests = Requests(SETTINGS, receiver.post)
        detection = receiver.state().plan.detection
        for step in range(1, 21):
            requests.apply({"primary.inr_db": 10 + step / 2})
            receiver.feed(band([step % 2, 1 - step % 2] * 25).reshape(-1, 1).astype(np.complex64))
            powers = {x.occupancy: x.power_scale for x in sink.decisions[-50:-48]}
            outages = true_outage([powers["idle"], powers["busy"]], step / 2)
            assert outages @ [1 - detection, detection] == pytest.approx(0.02, rel=0.03)
        assert (len(runner.jobs), threading.active_count()) == (1, threads)
        runner.gate.set()


def test_a_plan_that_hangs_is_never_waited_for_and_its_lateness_replays():
    """The samples come as fast as they can be fed, as when a stream catches up."""
    entries, live, replayed = [], Messages(), Messages()
    journal, reference = Journal(SETTINGS), choose_reference(SETTINGS, 1)
    journal.listeners.append(entries.append)
    with closing(Gated()) as runner:
        receiver = FrameReceiver(SETTINGS, reference, live, runner=runner, journal=journal)
        Requests(SETTINGS, receiver.post).apply({"primary.outage_target": 0.002})
        receiver.feed(frames(300))
        runner.gate.set()
        wait_until(runner.jobs[0].done)
        receiver.feed(frames(20))
    assert [x.plan_late for x in entries] == [None, True, False]
    again = FrameReceiver(SETTINGS, reference, replayed, journal=Journal(SETTINGS, entries))
    again.feed(np.concatenate([frames(300), frames(20)]))
    thresholds = [
        [(x.threshold_dbfs, x.power_scale) for x in y.decisions] for y in (live, replayed)
    ]
    assert thresholds[0] == thresholds[1]
    assert thresholds[0][299] != thresholds[0][-1]


@pytest.mark.slow
def test_a_steered_run_with_bursts_and_feedback_replays_to_its_decisions(tmp_path):
    out, port = free_endpoint(), free_endpoint()
    values = {
        "source.rate_hz": 5e4, "frame.duration_s": 0.05, "frame.budget_s": 60,
        "primary.mean_on_s": 0.05, "transmitter.reaction_s": 0.005,
    }  # fmt: skip
    flags = (
        "--publish",
        out,
        "--control",
        port,
        "--record",
        tmp_path / "run",
        "--wait-for-subscriber",
    )
    requests = [
        {"primary.inr_db": 13}, {"primary.feedback": {"sent": 200, "lost": 20}},
        {"primary.outage_target": 0.05, "h_ss": [[0.01, 0]] * 4}, {"h_ss": None},
    ]  # fmt: skip
    with started("run", "sim:", *flags, "--jsonl", tmp_path / "log", *sets(values)) as run:
        onsets, after = [], 0
        for message in subscribe(out, ("decision", "onset"), timeout_s=200):
            if type(message).__name__ == "Onset":
                onsets.append(message)
            elif requests and message.sequence % 8 == 7:
                control(port, requests.pop(0), timeout_s=60)
            elif not requests and message.outage_target == 0.05 and (after := after + 1) == 20:
                run.terminate()
        run.communicate(timeout=60)
    live = records((tmp_path / "log").read_text())
    replayed = records(cli("replay", tmp_path / "run.sigmf-meta", "--jsonl", "-").stdout)
    assert len(replayed) >= len(live) - 1 > 40  # the last frame may have been cut short
    assert [without_occasion(x) for x in replayed[: len(live) - 1]] == [
        without_occasion(x) for x in live[:-1]
    ]
    assert {x["outage_target"] for x in live} == {0.02, 0.05}
    assert onsets
    assert {x.frame: x.onset_sample for x in onsets} == {
        x["frame"]: x["onset_sample"] for x in live if x["onset_sample"] is not None
    }


@pytest.mark.slow
def test_a_released_subscriber_gets_no_new_topic(tmp_path):
    out = free_endpoint()
    values = {"source.rate_hz": 5e4, "frame.duration_s": 0.05, "primary.mean_on_s": 0.05}
    flags = ("--publish", out, "--wait-for-subscriber", "--frames", 30, "--jsonl", tmp_path / "log")
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.linger, socket.rcvtimeo = 0, 120_000
        socket.subscribe("")
        socket.connect(out)
        with started("run", "sim:", *flags, *sets(values)) as run:
            topics = set()
            while b'"finished"' not in (message := socket.recv()):
                topics.add(message.split(b" ")[0])
            run.communicate(timeout=60)
    assert any(x["onset_sample"] for x in records((tmp_path / "log").read_text()))
    assert topics == {b"decision", b"beam", b"status"}
