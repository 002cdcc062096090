"""A new payload for each burst."""

import contextlib
import json

import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from sdr_cr.config import load_settings
from sdr_cr.errors import InputError
from sdr_cr.transmitter import Feed, Silence, TransmitController
from sdr_cr.transmitter.feed import Report
from sdr_cr.transmitter.feed_server import FeedServer
from sdr_cr.wire import security
from tests.support import free_endpoint, gaussian
from tests.transmitter.decisions import START_S, decision, onset

PILOT, ROOM = 64, 11_000 - 64


def fed(backoff_db=20):
    """Return a feed, its controller, and a function that gives the answer for a frame."""
    settings = load_settings(None, {"transmitter.backoff_db": backoff_db})
    controller = TransmitController(settings, feed := Feed())

    def answer(frame, **changes):
        return controller.decide(decision(frame, **changes), START_S + 0.02 * frame + 0.0025)

    return feed, controller, answer


def tone(count):
    return np.exp(0.1j * np.arange(count))


def test_each_burst_carries_the_next_payload_and_the_feeder_hears_of_it():
    feed, _, answer = fed()
    assert feed.room_samples is None
    assert answer(0, next_sensing_samples=3000) == Silence("no_payload", 0)
    assert feed.room_samples == ROOM - 1000
    assert [feed.put(tone(500) / 2), feed.put(tone(20_000)), feed.put([])] == [0, 1, 2]
    assert answer(1, power_scale=0.0).reason == "no_power"  # which uses no payload up
    assert np.allclose(answer(2).samples()[PILOT:], tone(500) / 20)
    assert np.allclose(answer(3, power_scale=0.25).samples()[PILOT:], tone(ROOM) / 20)
    assert [answer(4).reason, answer(5).reason] == ["no_payload"] * 2
    common = {"room_samples": ROOM, "cut_sample": None, "gain": 1.0}
    assert feed.reports() == [
        Report(number=0, frame=2, sent_samples=500, **common),
        Report(number=1, frame=3, sent_samples=ROOM, **common),
        Report(number=2, frame=4, sent_samples=0, **common),
    ]
    assert feed.reports() == []


@pytest.mark.parametrize(("power_scale", "sent"), [(0.0, 3000), (0.1, 9000)])
def test_the_feeder_learns_where_an_onset_cut_in(power_scale, sent):
    feed, controller, answer = fed()
    feed.put(tone(9000))
    burst = answer(0)
    burst.samples(0, PILOT + 3000)
    controller.obey(onset(onset_power_scale=power_scale), START_S + 0.0083)
    assert feed.reports() == []
    assert np.allclose(np.abs(burst.samples(PILOT + 3000)) ** 2, 0.01 * power_scale)
    (report,) = feed.reports()
    assert (report.cut_sample, report.sent_samples) == (3000, sent)


def test_a_full_queue_says_so_and_holds_copies():
    feed, _, answer = fed()
    samples = tone(10).astype(np.complex64)
    assert [feed.put(samples) for _ in range(5)] == [0, 1, 2, 3, None]
    samples *= 100
    assert np.allclose(answer(0).samples(PILOT), tone(10) / 10)
    assert feed.put(samples) == 4


@given(
    st.integers(0, 2**32), st.integers(1, 400), st.floats(0.01, 1e6), st.sampled_from([0, 6, 30])
)
def test_no_stretch_of_a_loud_payload_exceeds_the_power_or_clips(seed, count, level, backoff_db):
    rng = np.random.default_rng(seed)
    feed, _, answer = fed(backoff_db)
    feed.put(level * gaussian(rng, count) * (rng.random(count) < rng.random()) + 1e-3)
    samples = answer(0, power_scale=0.5).samples().astype(complex)
    energies = np.r_[0, np.cumsum(np.abs(samples) ** 2)] / (0.5 * 10 ** (-backoff_db / 10))
    stop, start = np.nonzero(np.tri(len(energies), k=-64))  # by brute force
    means = (energies[stop] - energies[start]) / (stop - start)
    assert means.max() <= 1 + 1e-5
    assert np.abs(samples).max() < 1
    if feed.reports()[0].gain < 1:  # it is no quieter than it has to be
        assert means[stop > PILOT].max() > 0.9999 or np.abs(samples).max() > 0.998


@pytest.mark.parametrize(
    ("payload", "message"),
    [([1, np.nan], "not finite"), ([1e200], "not finite"), (np.ones((2, 2)), "one row"),
     ("abc", "one row"), ([[1], [1, 2]], "one row")],
)  # fmt: skip
def test_a_payload_that_cannot_be_sent_is_refused(payload, message):
    with pytest.raises(InputError, match=message):
        Feed().put(payload)


def test_over_zeromq_with_keys(tmp_path):
    security.make_keys(tmp_path)
    feed, _, answer = fed()
    endpoint, data = free_endpoint(), tone(300).astype("<c8").tobytes()
    with (
        contextlib.closing(FeedServer(feed, endpoint, tmp_path, False)),
        zmq.Context() as context,
        context.socket(zmq.REQ) as feeder,
        context.socket(zmq.DEALER) as keyless,
    ):
        feeder.linger, feeder.rcvtimeo, keyless.linger = 0, 30_000, 0
        security.connect(keyless, endpoint)
        keyless.send(data[:80])
        security.connect(feeder, endpoint, tmp_path)

        def ask(*frames):
            feeder.send_multipart(frames)
            return json.loads(feeder.recv())

        assert "not whole samples" in ask(b"123")["error"]
        assert "not finite" in ask(b"\xff" * 8)["error"]
        assert ask(data[:800], data[800:])["number"] == 0
        assert np.allclose(answer(0).samples(PILOT), tone(300) / 10)
        reply = ask(b"")
        assert (reply["ok"], reply["room_samples"]) == (True, ROOM)
        assert [report["sent_samples"] for report in reply["reports"]] == [300]
        assert answer(1).reason == "no_payload"


def test_a_feed_is_not_opened_to_other_machines_without_keys():
    with pytest.raises(InputError, match="--keys"):
        FeedServer(Feed(), "tcp://0.0.0.0:5759", None, False)
