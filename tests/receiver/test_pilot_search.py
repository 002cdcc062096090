"""Finding a pilot at any delay and carrier offset, and staying safe while it is out of place."""

import logging

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sdr_cr import Receiver, load_settings
from sdr_cr.dsp.acquisition import Acquirer
from sdr_cr.frame import builtin_pilot
from tests.support import gaussian, without_occasion

RATE_HZ, FRAME, WINDOW, GUARD = 1e6, 20_000, 1000, 2000
PILOT = builtin_pilot(256)
LINK = {
    "source.rate_hz": RATE_HZ,
    "source.channels": 2,
    "sensing.duration_s": WINDOW / RATE_HZ,
    "sensing.noise_dbfs": -40,
    "design.replan": False,
}
CHANNEL, PRIMARY = 0.03 * np.array([1, 1j]), 0.05 * np.array([1, -1j])


def air(delays, offset_hz=0.0, primary=(), length=12_000):
    """A frame for each delay; `None` is one with no burst. `primary` holds spans of samples."""
    rng = np.random.default_rng(0)
    count = FRAME * len(delays)
    sent = np.zeros(count + FRAME, complex)
    for frame, delay in enumerate(delays):
        if delay is not None:
            start = frame * FRAME + WINDOW + GUARD + delay
            sent[start : start + length] = np.r_[PILOT, gaussian(rng, length - len(PILOT))]
    sent = sent[:count] * np.exp(2j * np.pi * offset_hz / RATE_HZ * np.arange(count))
    x = np.outer(sent, CHANNEL) + 0.01 * gaussian(rng, count, 2)
    for on, off in primary:
        x[on:off] += gaussian(rng, off - on, 1) * PRIMARY
    return x.astype(np.complex64)


def receive(x, values=None, cuts=()):
    beams, onsets, output = [], [], []
    receiver = Receiver(
        load_settings(None, LINK | (values or {})),
        on_beam=beams.append,
        on_onset=onsets.append,
        on_output=output.append,
    )
    decisions = [each for chunk in np.split(x, cuts) for each in receiver.feed(chunk)]
    return decisions, beams, onsets, np.concatenate(output)


@pytest.mark.parametrize(
    ("delay", "offset_hz"), [(700, 0), (4000, 3e3), (-1500, 0), (10, 55e3), (3000, -45e3)]
)
def test_a_pilot_out_of_place_is_found_by_the_second_frame(delay, offset_hz):
    x = air([delay] * 5, offset_hz)
    decisions, beams, onsets, output = receive(x)
    assert [beam.delay_samples for beam in beams] == [None, *[delay] * 4]
    assert [beam.carrier_offset_hz for beam in beams[1:]] == pytest.approx([offset_hz] * 4, abs=150)
    # The first burst passes for the primary, but no later one does, and none leaves a debt.
    assert [onset.frame for onset in onsets] == [0]
    assert {decision.power_scale for decision in decisions} == {decisions[0].power_scale}
    # The output still starts where the data is due.
    due = WINDOW + GUARD + len(PILOT)
    assert len(output) == 5 * (FRAME - due)
    expected = x[-10_000:] @ (np.array(beams[-1].weights) @ [1, 1j]).conj()
    assert output[-10_000:] == pytest.approx(expected, abs=3e-3)


def test_the_search_follows_jitter_and_drift_and_ignores_a_late_burst():
    rng = np.random.default_rng(1)
    delays = (900 + 4 * np.arange(60) + rng.integers(-100, 100, 60)).tolist()
    delays[40] = 4000
    _, beams, _, _ = receive(air(delays))
    missed = [k for k, beam in enumerate(beams) if beam.delay_samples != delays[k]]
    assert 40 in missed
    assert len(missed) <= 4
    assert max(set(missed) - {40}) < 10


def test_a_pilot_that_moves_is_found_again_and_a_pause_is_no_loss():
    delays = [700] * 6 + [None] * 40 + [700] * 6 + [3000] * 6
    decisions, beams, _, _ = receive(air(delays))
    # This air sends even in a frame that is kept silent, where no pilot is sought.
    sought = [k for k, decision in enumerate(decisions) if "audit" not in decision.flags]
    missed = [k for k in sought if beams[k].delay_samples != delays[k]]
    assert missed == [0, *[k for k in sought if k >= 52][:3]]


def test_with_no_noise_reference_a_sweep_finds_the_pilot():
    _, beams, _, _ = receive(air([4000] * 5), {"sensing.noise_dbfs": None})
    assert [beam.delay_samples for beam in beams] == [None] * 3 + [4000] * 2


MIXED = air(
    [None, None, None, 4500, 4510, 9000, None, 4490, -900, -900, -900, -900, -900],
    30e3,
    [(26_000, 31_000), (125_000, 150_000)],
    length=7000,
)


@settings(max_examples=6)
@given(st.lists(st.integers(1, len(MIXED)), max_size=150).map(sorted))
def test_results_do_not_depend_on_chunking(cuts):
    def messages(cuts):
        *kinds, output = receive(MIXED, {"transmitter.reaction_s": 0.003}, cuts)
        assert {beam.delay_samples for beam in kinds[1]} == {None, 4510, 4490, -900}
        plain = [without_occasion(msgspec.to_builtins(x)) for kind in kinds for x in kind]
        return plain, output.tobytes()

    assert messages(cuts) == messages([])


def test_bursts_that_reach_the_next_window_are_flagged_and_held_to_the_underlay_power(caplog):
    x = air([6000] * 8 + [700] * 6)
    with caplog.at_level(logging.WARNING):
        decisions, _, _, _ = receive(x)
    flagged = [decision for decision in decisions if "overrun" in decision.flags]
    assert [decision.frame for decision in flagged] == [3, 4, 5, 6, 7, 8]
    assert all(x.power_scale <= x.underlay_power_scale < decisions[0].power_scale for x in flagged)
    assert caplog.text.count("transmitter.margin_s = 0.009") == 1
    roomy, _, _, _ = receive(air([6000] * 8, length=8000), {"transmitter.margin_s": 0.009})
    assert not any("overrun" in decision.flags for decision in roomy)


@pytest.mark.parametrize(
    ("delays", "headless"),
    [([-1800, 3000, 500, -900, 2000] * 8, []), ([6000] * 40, []), ([700] * 38, [37, 38, 39])],
    ids=["scattered", "overrunning", "pilots dropped"],
)
def test_a_secondary_out_of_place_repays_no_debt(delays, headless):
    """A primary in the data runs up a debt, which the secondary must not seem to pay back."""
    primary = [(k * FRAME + 4000, (k + 1) * FRAME) for k in range(2)]
    x = air([None] * 3 + delays, primary=primary)
    for frame in headless:
        x[frame * FRAME + WINDOW + GUARD :][:2000] = x[:2000]
    decisions, _, _, _ = receive(x)
    in_debt = decisions[3].power_scale
    assert in_debt < decisions[0].power_scale
    # A policy that lowers the power makes any time that is taken for the primary a credit.
    receiver = Receiver(
        load_settings(None, LINK), policy=lambda decision: 1.0 if decision.frame < 3 else 1e-4
    )
    receiver.feed(x[: 3 * FRAME])
    (owed,) = receiver._frames.ledger.senders()
    receiver.feed(x[3 * FRAME :])
    assert sum(x.credit_s for x in receiver._frames.ledger.senders()) <= owed.credit_s + 1e-9 < 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("channels", "snr_db", "primary_db"), [(1, 0, -99), (2, -3, 30), (8, -7, 0)]
)
def test_a_weak_pilot_is_acquired_beside_a_primary(channels, snr_db, primary_db):
    rng, acquirer, hits = np.random.default_rng(0), Acquirer(PILOT, channels, 0), 0
    for _ in range(20):
        lag, cycles = int(rng.integers(7900)), rng.uniform(-0.06, 0.06)
        sent = np.r_[np.zeros(lag), PILOT, gaussian(rng, 8192 - 256 - lag)]
        sent = sent * np.exp(2j * np.pi * cycles * np.arange(8192)) * 10 ** (snr_db / 20)
        x = gaussian(rng, 8192, channels) + sent[:, None] + 3
        x += gaussian(rng, 8192, 1) * 10 ** (primary_db / 20) * (-1) ** np.arange(channels)
        found = acquirer.find(x.astype(np.complex64))
        hits += found is not None and found.lag == lag and abs(found[1] - cycles) < 1e-3
    assert hits >= 18


def test_no_pilot_is_acquired_in_noise_bursts_tones_or_junk():
    rng, acquirer = np.random.default_rng(0), Acquirer(PILOT, 2, 0)
    for trial in range(150):
        x = gaussian(rng, 8192, 2)
        x[rng.integers(8192) :] += 30 * gaussian(rng, 1)[0] * np.exp(0.3j * trial)
        x[:4000] += gaussian(rng, 4000, 1) * 10 * gaussian(rng, 2)
        x += np.exp(0.01j * trial * np.arange(8192))[:, None] * (trial % 5)
        assert acquirer.find(x.astype(np.complex64)) is None
    for value in (0, np.nan, np.inf, 1e30):
        assert acquirer.find(np.full((8192, 2), value, np.complex64)) is None
