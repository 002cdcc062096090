"""Obeying onsets, and making up for slow reactions, on a clock that the test holds."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdr_cr.config import load_settings
from sdr_cr.messages import Beam
from sdr_cr.transmitter import Silence, TransmitController
from sdr_cr.wire import pmt
from sdr_cr.wire.codec import encode
from sdr_cr.wire.gnuradio import PmtPublisher
from tests.transmitter.decisions import START_S, bold, decision, onset

PROMISE = {
    "transmitter.reaction_s": 0.002,
    "transmitter.shared_clock": True,
    "transmitter.backoff_db": 0,
}
BURST_START, PIECE = 4000, 100  # in samples, which are microseconds


class Bench:
    """A user's loop, which keeps 600 samples queued. `air` is the last frame's power by sample."""

    def __init__(self, settings=None):
        self.controller = TransmitController(load_settings(None, PROMISE | (settings or {})))
        self.frames = self.onsets = 0

    def frame(self, *, delay=None, at=8000, lost=False, message=None, **changes):
        """Run a frame. With a `delay`, an onset comes that many samples after sample `at`."""
        frame, self.frames = self.frames, self.frames + 1
        start_s = START_S + 0.02 * frame
        burst = self.controller.decide(bold(frame, **changes), start_s + 0.0025)
        split = burst.sample_count if delay is None else at + delay + 600 - BURST_START
        pieces = [burst.samples(n, min(n + PIECE, split)) for n in range(0, split, PIECE)]
        if delay is not None:
            message = message or encode(onset(frame, self.onsets, at))
            self.onsets += 1
            if not lost:
                self.answer = self.controller.receive(message, start_s + (at + delay) / 1e6)
            pieces += [burst.samples(n, n + PIECE) for n in range(split, 16_000, PIECE)]
        self.air = np.r_[np.zeros(BURST_START), np.abs(np.concatenate(pieces)) ** 2]
        return burst.power_scale

    def idle_frames_until_bold(self):
        """Pass frames of one second each."""
        for count in range(200):
            frame, self.frames = self.frames, self.frames + 50
            asked = bold(frame, frame_samples=10**6)
            if self.controller.decide(asked, START_S + 0.02 * frame + 0.0025).power_scale == 1:
                return count
        return None


def test_an_onset_lowers_all_that_is_not_yet_queued():
    bench = Bench()
    assert bench.frame(delay=400) == 1
    assert bench.answer is None  # as for every other message that is no decision
    assert np.allclose(bench.air[BURST_START:9000], 1)
    assert np.allclose(bench.air[9000:], 0.1)
    assert bench.frame() == 1


def test_the_reaction_runs_from_the_quiet_sample_to_the_end_of_the_queue():
    controller = Bench().controller
    burst = controller.decide(bold(), START_S + 0.0025)
    burst.samples(5000, 5700)
    assert controller.obey(onset(), START_S + 0.0083) == pytest.approx(0.0017)


@pytest.mark.parametrize(("delay_samples", "reaction_s"), [(None, 0.0058), (700, 0.0015)])
def test_on_host_clocks_the_radios_latency_is_the_pilots_delay_or_else_the_margin(
    delay_samples, reaction_s
):
    controller = Bench({"transmitter.shared_clock": False}).controller
    controller.decide(bold(), START_S + 0.0025)
    fields = {"schema": 1, "run_id": "ours", "sequence": 0, "frame": 0, "start_sample": 0}
    controller.receive(encode(Beam(**fields, delay_samples=delay_samples, flags=[])), START_S)
    assert controller.obey(onset(), START_S + 0.0083) == pytest.approx(reaction_s, abs=1e-6)


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"transmitter.reaction_s": None}, "does not promise"),
        ({"transmitter.reaction_s": 0.003}, "does not promise"),
        ({"transmitter.lead_s": 0.002}, "lead_s alone"),
    ],
)
def test_a_controller_that_cannot_be_so_quick_keeps_to_the_underlay_power(settings, said, caplog):
    bench = Bench(settings)
    assert bench.frame() == 0.2
    assert bench.air.max() == pytest.approx(0.2)
    assert bench.frame(power_scale=0.05) == 0.05
    assert bench.frame(reaction_s=None) == 1
    assert said in caplog.text


def test_a_program_that_takes_whole_bursts_cannot_react(caplog):
    controller, powers = Bench().controller, []
    for frame in range(3):
        burst = controller.decide(bold(frame), START_S + 0.02 * frame + 0.0025)
        powers.append(float(np.mean(np.abs(burst.samples()) ** 2)))
    assert powers == pytest.approx([1, 0.2, 0.2])
    assert "taken at once" in caplog.text


def test_a_slow_reaction_is_made_up_for_before_the_next_bold_burst(caplog):
    bench = Bench()
    bench.frame(delay=6400)  # 5 ms over; each later onset spares the primary 1.8 ms
    assert "took 7.00 ms, over the 2 ms" in caplog.text
    assert [bench.frame() for _ in range(5)] == [0.2] * 5
    assert [bench.frame(delay=2000) for _ in range(5)] == [0.2] * 5  # slow ones pay nothing
    assert [bench.frame(delay=400) for _ in range(5)] == [0.2, 0.2, 0.2, 1, 1]


def test_a_quiet_band_gives_another_trial_but_the_debt_stays_and_the_wait_doubles():
    bench = Bench()
    bench.frame(delay=6400)
    assert bench.idle_frames_until_bold() == 10
    assert [bench.frame(delay=400), bench.frame()] == [1, 0.2]
    assert bench.idle_frames_until_bold() == 10
    bench.frame(delay=6400)
    assert bench.idle_frames_until_bold() == 20


def test_a_lost_onset_is_charged_as_a_whole_burst(caplog):
    bench = Bench()
    bench.frame(delay=400, lost=True)
    bench.frame(delay=400)
    assert "1 onset(s) were lost" in caplog.text
    assert [bench.frame(delay=400) for _ in range(10)] == [0.2] * 9 + [1]  # 15.9 ms over 1.8


def test_onsets_from_before_the_transmitter_joined_are_not_lost():
    bench = Bench()
    bench.frames, bench.onsets = 500, 77
    assert [bench.frame(delay=400) for _ in range(2)] == [1, 1]


@pytest.mark.parametrize("changes", [{"run_id": "theirs"}, {"frame": 7}, {"onset_power_scale": 1}])
def test_no_onset_raises_a_power(changes):
    bench = Bench()
    bench.frame(delay=400, message=encode(onset(**changes)), power_scale=0.05)
    assert np.allclose(bench.air[BURST_START:], 0.05)


def test_a_second_onset_can_only_lower_further():
    controller = Bench().controller
    burst = controller.decide(bold(), START_S + 0.0025)
    powers = []
    for n, power_scale in enumerate([0.5, 0.9, 0.25, 0.0, 0.5]):
        controller.obey(onset(onset_power_scale=power_scale), START_S + 0.0083)
        powers.append(abs(burst.samples(n, n + 1)[0]) ** 2)
    assert powers == pytest.approx([0.5, 0.5, 0.25, 0, 0])


def test_an_onset_that_overtakes_its_decision_still_counts():
    bench = Bench()
    bench.frame(delay=400, message=encode(onset(1)))
    assert bench.frame() == 0.1


@pytest.mark.parametrize(
    "message",
    [
        b"onset {",
        encode(onset(onset_power_scale=float("nan"))),
        encode(onset(onset_power_scale=-1.0)),
        encode(onset(onset_power_scale=7.0)),
        encode(onset(quiet_sample=19_000)),
        encode(onset(at=10**9)),
        encode(onset(schema=2)),
    ],
)
def test_a_malformed_onset_cuts_the_burst_and_holds_the_next(message):
    bench = Bench()
    bench.frame(delay=400, message=message)
    assert not bench.air[9000:].any()
    assert bench.frame() == 0.2


@pytest.mark.parametrize(
    "changes", [{"underlay_power_scale": None}, {"underlay_power_scale": 2.0}, {"reaction_s": -1.0}]
)
def test_a_bold_decision_needs_a_safe_power_to_fall_back_on(changes):
    assert Bench().controller.decide(bold(**changes), START_S + 0.0025) == Silence("malformed", 0)


@given(st.lists(st.tuples(st.integers(4000, 19_000), st.integers(200, 9000)), max_size=12))
def test_the_primary_never_meets_more_than_the_run_budgets_and_one_burst(events):
    """Scored from the samples alone: the energy over the underlay power, once it is noticed."""
    bench, met, budget = Bench(), 0.0, 0.0
    for at, delay in events:
        if bench.frame(delay=delay, at=at) == 1:
            assert met <= budget + 1
        met += np.maximum(bench.air[at + 200 :] - 0.2, 0).sum()
        budget += 0.8 * len(bench.air[at + 200 : at + 2000])


@pytest.mark.parametrize(
    ("asked", "power_scale"),
    [
        (bold(), 0.2),
        (bold(power_scale=0.1), 0.1),
        (bold(underlay_power_scale=None), 0),
        (decision(underlay_power_scale=0.2), 1),
    ],
)
def test_gnu_radio_is_given_only_a_power_that_needs_no_reaction(asked, power_scale):
    class Server(list):
        def bind(self, *_, **__):
            return self

        send = list.append

    PmtPublisher(server := Server(), "").decision(asked)
    assert pmt.parse(server[0])[0]["power_scale"] == power_scale
