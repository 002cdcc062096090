"""A live run's clock follows drift, and never learns lateness as normal."""

import threading
import time
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
import zmq

from sdr_cr import Burst, TransmitController, load_settings, subscribe
from sdr_cr.frame import FrameLayout
from sdr_cr.runtime.clock import LiveClock
from tests.bands import band
from tests.sources.live.messages import tag_header
from tests.support import free_endpoint, sets, started

VALUES = {
    "source.rate_hz": 1e5,
    "source.channels": 1,
    "frame.duration_s": 0.05,
    "sensing.duration_s": 0.002,
    "sensing.noise_dbfs": -40,
}
BLOCK, BLOCK_S = 1000, 0.01


def on_air(seconds, rate=1.0):
    """When the last sample of each block is taken, by a radio that runs at `rate` times its own."""
    return np.arange(1, round(seconds / BLOCK_S) + 1) * BLOCK_S / rate


def through_link(taken_s, stalls, speed):
    """When each block leaves a queue that stops for each (start, length), and drains at `speed`."""
    sent_s, last_s = [], -np.inf
    for each_s in taken_s:
        last_s = max(each_s, last_s + BLOCK_S / speed)
        for start_s, length_s in stalls:
            last_s = start_s + length_s if start_s <= last_s < start_s + length_s else last_s
        sent_s.append(last_s)
    return np.array(sent_s)


@pytest.fixture
def errors_s(monkeypatch):
    """How much later than the truth the clock puts each block; NaN where it does not say."""
    host = SimpleNamespace(now_s=0.0)
    monkeypatch.setattr(
        "sdr_cr.runtime.clock.time", SimpleNamespace(perf_counter=lambda: host.now_s)
    )

    def errors_s(taken_s, sent_s, counted_lost=0, jitter_s=0.001, work_s=0.0):
        clock, found = LiveClock(FrameLayout.of(load_settings(None, VALUES))), []
        arrivals_s = sent_s + np.random.default_rng(0).exponential(jitter_s, len(sent_s))
        positions = BLOCK * np.arange(1, len(sent_s) + 1) + counted_lost
        for position, arrival_s in zip(positions.tolist(), arrivals_s.tolist(), strict=True):
            asked_s = max(host.now_s + work_s, arrival_s - 0.2)
            host.now_s = max(asked_s, arrival_s)
            clock.arrived(position, asked_s)
            found.append(clock.origin_s + position / 1e5 if clock.placed else np.nan)
        return np.array(found) - taken_s

    return errors_s


@pytest.mark.parametrize("speed", [1.0, 1.02, 1.3, 3, 100])
@pytest.mark.parametrize("stalls", [[(2, 1.5)], [(2, 0.03)], [(k, 0.4) for k in range(2, 14)]])
def test_no_stall_makes_old_samples_look_new(errors_s, stalls, speed):
    taken_s = on_air(120)
    found = errors_s(taken_s, through_link(taken_s, stalls, speed))[100:]
    assert np.isnan(found).mean() < 0.01
    assert np.nanmax(np.abs(found)) < 0.003


@pytest.mark.parametrize("ppm", [-150, 0, 40, 150])
@pytest.mark.parametrize("standing_s", [0, 0.02, 1.2])
def test_drift_is_followed_for_good_under_a_standing_queue_too(errors_s, caplog, ppm, standing_s):
    taken_s = on_air(600, 1 + ppm * 1e-6)
    found = errors_s(taken_s, taken_s + standing_s * ((taken_s > 5) & (taken_s < 500)))[100:]
    assert np.isnan(found).mean() < 0.01
    assert np.nanmax(np.abs(found)) < 0.002
    assert ("1200 ms late" in caplog.text) == (standing_s == 1.2)


@pytest.mark.parametrize("speed", [1.003, 1.02])
def test_drift_that_a_long_drain_hid_is_made_up_afterwards(errors_s, speed):
    taken_s = on_air(200, 1 - 1e-4)
    found = errors_s(taken_s, through_link(taken_s, [(2, 150 * (speed - 1))], speed))
    assert np.nanmax(found) < 0.003
    assert np.abs(found[-1000:]).max() < 0.002


@pytest.mark.parametrize("speed", [0.5, 0.9, 0.995])
def test_a_link_that_is_too_slow_falls_behind_and_is_named(errors_s, caplog, speed):
    taken_s = on_air(30)
    sent_s = through_link(taken_s, [], speed)
    assert np.nanmax(errors_s(taken_s, sent_s)[100:]) < 0.002 + 2e-4 * sent_s[-1]
    assert "source.rate_hz" in caplog.text


@pytest.mark.parametrize("speed", [1.1, 1.3, 5])
@pytest.mark.parametrize("start_s", [0, 2])
def test_a_queue_of_unknown_depth_is_untimed_until_it_is_empty(errors_s, speed, start_s):
    """It was there at the start, or built up in a silence that the source took for a loss."""
    taken_s = on_air(40)
    sent_s = through_link(taken_s, [(start_s, 2.5)], speed)
    counted_lost = 250_000 * (taken_s >= start_s) * bool(start_s)
    found = errors_s(taken_s, sent_s, counted_lost, jitter_s=0.0002)
    assert np.nanmax(found) < 0.005
    assert not np.isnan(found[-500:]).any()


def test_a_driver_that_delivers_in_bursts_is_timed(errors_s, caplog):
    taken_s = on_air(20)
    found = errors_s(taken_s, np.repeat(taken_s[39::40], 40), work_s=1e-5)
    assert np.abs(found[100:]).max() < 0.005
    assert not caplog.text


@pytest.mark.slow
def test_a_transmitter_obeys_no_decision_from_a_stream_that_is_catching_up():
    stream, endpoint, done = free_endpoint(), free_endpoint(), threading.Event()
    taken_s = on_air(10)
    sent_s = through_link(taken_s, [(1.5, 1.5)], 1.3)
    samples, start = band([0] * 50).astype(np.complex64), SimpleNamespace(unix_s=None)

    def flowgraph():
        with zmq.Context() as context, context.socket(zmq.XPUB) as sink:
            sink.linger = 1000
            sink.bind(stream)
            while not (sink.poll(100) or done.is_set()):
                pass
            start.unix_s = time.time()
            for index, due_s in enumerate(sent_s):
                if done.wait(max(start.unix_s + due_s - time.time(), 0)):
                    return
                sink.send(tag_header(BLOCK * index) + samples[index % 50].tobytes())

    controller, answers = TransmitController(load_settings(None, VALUES)), {}
    flags = ("--publish", endpoint, "--wait-for-subscriber", "--frames", 195, *sets(VALUES))
    (sender := threading.Thread(target=flowgraph)).start()
    try:
        with (
            started("run", f"zmq:{stream}", *flags) as process,
            closing(subscribe(endpoint, timeout_s=120)) as decisions,
        ):
            for decision in decisions:
                answers[decision.frame] = controller.decide(decision, time.time())
            said = process.communicate(timeout=30)[1]
    finally:
        done.set()
        sender.join()
    bursts = {frame: answer for frame, answer in answers.items() if isinstance(answer, Burst)}
    # The frames that a burst could reach lie before the stall, and after the queue has emptied.
    assert min(bursts) < 30
    assert max(bursts) > 170
    for frame, burst in bursts.items():
        assert burst.end_unix_s < start.unix_s + 0.05 * (frame + 1) + 0.005
    assert {answer.reason for frame, answer in answers.items() if 32 < frame < 150} == {"stale"}
    assert "ms late" in said
