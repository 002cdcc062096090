"""Noticing the primary under the secondary's own signal, and nulling it."""

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sdr_cr import Receiver, load_settings
from sdr_cr.frame import builtin_pilot
from tests.support import gaussian, without_occasion
from tests.traffic import Loop

# A target that the peak power meets, so that the secondary stays 10 dB over the primary.
LOUD = {"source.rate_hz": 1e6, "primary.outage_target": 0.5, "sensing.duration_s": 2e-4}


def onset_delays_s(frames, **motion):
    """Every other frame has an onset. Return their delays, and the share of quiet frames cut."""
    rng = np.random.default_rng(1)
    starts = 0.04 * np.arange(frames // 2) + rng.uniform(0.0025, 0.0195, frames // 2)
    loop = Loop(np.column_stack([starts, np.ceil(starts / 0.02) * 0.02]), LOUD, secondary_db=20)
    vars(loop).update(motion)
    loop.run(frames)
    assert {x.power_scale for x in loop.decisions} == {1}
    seen = [
        loop.onsets[k].onset_sample / 1e6 if k in loop.onsets else np.inf
        for k in range(0, frames, 2)
    ]
    return seen - starts, np.mean([k in loop.onsets for k in range(1, frames, 2)])


@pytest.mark.slow
@pytest.mark.parametrize(
    "motion", [{}, {"offset_hz": 5e3, "doppler_hz": 5}], ids=["still", "moving"]
)
def test_onsets_are_seen_quickly_under_a_stronger_secondary(motion):
    delays_s, falsely_cut = onset_delays_s(240, **motion)
    assert np.mean((delays_s > 0) & (delays_s <= 3e-4)) >= 0.95
    assert falsely_cut <= 0.02


FRAME, WINDOW, GUARD, PILOT = 6000, 200, 400, 256
DATA = WINDOW + GUARD + PILOT
LINK = {
    "source.rate_hz": 1e6,
    "frame.duration_s": 0.006,
    "frame.guard_s": 4e-4,
    "sensing.duration_s": 2e-4,
    "sensing.noise_dbfs": -40,
    "transmitter.reaction_s": 1e-3,
}


def scene(spans, echo=0.0, frames=1, seed=0):
    """Return samples, what the secondary sent in each frame, and the two channels."""
    rng = np.random.default_rng(seed)
    h, g, late = 0.03 * gaussian(rng, 4), 0.1 * gaussian(rng, 4), echo * gaussian(rng, 4)
    sent = np.concatenate(
        [np.zeros(WINDOW + GUARD), builtin_pilot(PILOT), gaussian(rng, FRAME - DATA)]
    )
    on = np.searchsorted(np.ravel(spans), np.arange(frames * FRAME), "right") % 2
    own = np.outer(sent, h) + np.outer(np.append(0, sent[:-1]), late)
    x = np.tile(own, (frames, 1)) + np.outer(on * gaussian(rng, len(on)), g)
    return (x + 0.01 * gaussian(rng, len(on), 4)).astype(np.complex64), sent, h, g


def receive(chunks, values=()):
    messages, output = [], []
    receiver = Receiver(
        load_settings(None, LINK | dict(values)),
        on_beam=messages.append,
        on_onset=messages.append,
        on_output=output.append,
    )
    decisions = [x for chunk in chunks for x in receiver.feed(chunk)]
    return decisions, messages, np.concatenate(output)


def sinr_db(output, sent):
    gain = np.vdot(sent, output) / np.vdot(sent, sent)
    return 10 * np.log10(abs(gain) ** 2 / np.mean(np.abs(output - gain * sent) ** 2)), gain


def best_db(h, g):
    return 10 * np.log10(
        np.vdot(h, np.linalg.solve(1e-4 * np.eye(4) + np.outer(g, g.conj()), h)).real
    )


def test_the_output_nulls_a_primary_from_its_onset_and_drops_the_null_when_it_pauses():
    x, sent, h, g = scene([(2000, 4000)])
    (decision,), (beam, onset), output = receive([x])
    assert onset.quiet_sample <= 2000 < onset.onset_sample <= 2240
    assert onset.onset_power_scale < 0.2 < decision.power_scale
    output, weights = np.append(np.zeros(DATA), output), np.array(onset.weights) @ [1, 1j]
    before, during, after = slice(DATA, 2000), slice(onset.onset_sample, 4000), slice(4160, FRAME)
    np.testing.assert_allclose(
        output[before], x[before] @ (np.array(beam.weights) @ [1, -1j]), atol=1e-6
    )
    np.testing.assert_allclose(output[during], x[during] @ weights.conj(), atol=1e-6)
    (nulled_db, nulled_gain), (clear_db, clear_gain) = (
        sinr_db(output[k], sent[k]) for k in (during, after)
    )
    assert nulled_db > best_db(h, g) - 1.5
    assert clear_db == pytest.approx(best_db(h, 0 * g), abs=0.4)
    assert clear_db > nulled_db + 0.5
    assert clear_gain == pytest.approx(nulled_gain, rel=0.03)


def test_an_onset_in_the_guard_is_announced_before_the_burst_and_nulled_by_the_beam():
    x, sent, h, g = scene([(300, 500), (3000, FRAME)])
    _, (onset, _), output = receive([x])
    assert (onset.onset_sample < WINDOW + GUARD, onset.weights) == (True, None)
    assert sinr_db(output[3100 - DATA :], sent[3100:])[0] > best_db(h, g) - 1


def test_an_echo_of_the_secondary_is_no_primary():
    _, messages, _ = receive([scene(np.empty((0, 2)), echo=0.02, frames=10)[0]])
    assert [type(x).__name__ for x in messages] == ["Beam"] * 10


def test_a_primary_from_the_secondarys_own_direction_is_seen_by_the_rise():
    x, _, h, _ = scene(np.empty((0, 2)))
    x[3000:] += np.outer(2 * gaussian(np.random.default_rng(1), 3000), h)
    assert 3000 < receive([x])[1][1].onset_sample <= 3240


def test_lost_samples_count_as_an_onset_only_where_the_power_counts_on_one():
    x = scene(np.empty((0, 2)))[0]
    for reaction_s, expected in ((1e-3, [2100]), (None, [])):
        onsets = []
        values = LINK | {"transmitter.reaction_s": reaction_s}
        receiver = Receiver(load_settings(None, values), on_onset=onsets.append)
        receiver.feed(x[:2000])
        receiver.skip(100)
        assert [onset.onset_sample for onset in onsets] == expected


@settings(max_examples=15)
@given(st.lists(st.integers(0, 8 * FRAME), max_size=30), st.integers(0, 1000))
def test_onsets_and_output_do_not_depend_on_the_chunks(cuts, seed):
    edges = np.sort(np.random.default_rng(seed).integers(8 * FRAME, size=24))
    x = scene(edges, frames=8, seed=seed)[0]
    results = []
    for chunks in ([x], np.split(x, sorted({*cuts, *range(0, len(x), 997)}))):
        decisions, messages, output = receive(chunks)
        results.append(
            (
                [without_occasion(m) for m in msgspec.to_builtins(decisions + messages)],
                output.tobytes(),
            )
        )
    assert results[0] == results[1]
