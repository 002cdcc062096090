"""The tile kernels, which never whiten, against whitening the samples themselves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdr_cr.dsp import tiles
from sdr_cr.dsp.tiles import OFF, ON, SURE, UNSEEN
from tests.support import gaussian

TILE = 64


def scene(seed, antennas):
    """Return a generator, a whitener, the secondary's channel and its whitened direction."""
    rng = np.random.default_rng(seed)
    white = np.eye(antennas) + 0.3 * gaussian(rng, antennas, antennas)
    channel = gaussian(rng, antennas)
    return rng, white, channel, white @ channel / np.linalg.norm(white @ channel)


def aimed(white, channel):
    precision, steering = white.conj().T @ white, np.empty_like(channel)
    return precision, steering, tiles.aim(channel, precision, steering)


def judged(white, channel, whitened_tiles, across_level, along_level, motion=0.0):
    """Return the tiles' states, and the steering after them. Both margins and the doubt are 1."""
    precision, steering, _ = aimed(white, channel)
    raw = [x @ np.linalg.inv(white).T for x in whitened_tiles]
    sums = np.array([x.T @ x.conj() for x in raw])
    spans, peak = np.zeros(len(raw) + 1, tiles.SPAN), np.zeros(1, tiles.PEAK)
    limits = across_level, 1.0, along_level, 1.0, along_level, 1.0, motion
    count, _ = tiles.judge_tiles(
        sums, TILE, sum(map(len, raw)), precision, steering, limits, 1, spans, peak, sums[0].copy()
    )
    assert count == np.count_nonzero(spans["state"])
    assert list(np.diff(spans["end"])) == list(map(len, raw))
    return list(spans["state"][1:]), steering


@given(seed=st.integers(0, 999), antennas=st.integers(1, 8))
def test_energy_along_and_across_is_that_of_whitened_samples(seed, antennas):
    rng, white, channel, direction = scene(seed, antennas)
    precision, steering, energy = aimed(white, channel)
    assert energy == pytest.approx(np.linalg.norm(white @ channel) ** 2)
    raw = gaussian(rng, TILE, antennas)
    along = raw @ white.T @ direction.conj()
    across = raw @ white.T - np.outer(along, direction)
    assert tiles.along_and_across(raw.T @ raw.conj(), precision, steering) == pytest.approx(
        [np.linalg.norm(along) ** 2, np.linalg.norm(across) ** 2], abs=1e-7
    )


def test_tiles_are_judged_by_each_level_and_a_dead_or_tiny_one_is_not():
    rng, white, channel, direction = scene(1, 3)
    other = np.cross(direction, gaussian(rng, 3)).conj()
    other /= np.linalg.norm(other)

    def tile(along, across, count=TILE):
        turns = (-1.0) ** np.arange(count)
        return np.sqrt(along) * direction + np.outer(turns, np.sqrt(across) * other)

    # The limits are 2 along and 4 across.
    energies = [(1.9, 3.9), (1.9, 4.1), (1.9, 5.1), (2.1, 1), (3.1, 1), (0, 0), (np.nan, 1), (1, 9)]
    alone = [judged(white, channel, [tile(*pair)], 2.0, 1.0)[0][0] for pair in energies]
    assert alone == [OFF, ON, SURE, ON, SURE, UNSEEN, UNSEEN, SURE]
    # After a tile that was on, the limit across is 3.2, and a tiny tile is like the one before.
    some = [tile(1, 9), tile(1, 1, count=TILE), tile(1, 3.3), tile(1, 4.1), tile(1, 3.3)]
    assert judged(white, channel, [*some, tile(1, 1, count=6)], 2.0, 1.0)[0] == [
        SURE, OFF, OFF, ON, ON, ON,
    ]  # fmt: skip


def test_a_secondary_that_has_turned_is_not_a_signal_across_it_but_another_sender_is():
    rng, white, channel, direction = scene(2, 3)
    other = np.cross(direction, gaussian(rng, 3)).conj()
    other *= 3 / np.linalg.norm(other)
    own, theirs = np.ones(TILE), (-1.0) ** np.arange(TILE)
    turned, beside = (np.outer(own, 30 * direction) + np.outer(x, other) for x in (own, theirs))
    found = [judged(white, channel, [x], 2.0, 900.0, 10.0)[0] for x in (turned, beside)]
    assert found == [[OFF], [SURE]]
    assert judged(white, channel, [turned], 2.0, 900.0, 4.5)[0] == [ON]


@given(
    seed=st.integers(0, 999),
    primary=st.sampled_from([0.0, 20.0, 80.0]),
    cut=st.sampled_from([14, 18, 40, 60]),
)
def test_a_cut_is_found_where_the_level_fell_whatever_was_promised(seed, primary, cut):
    """The secondary falls from 100 to 10 at the tile `cut`, or at 60 never. 16 is promised."""
    rng, at = np.random.default_rng(seed), np.arange(61)
    on = (at > 8) & ((at <= 10) | (at // 5 % 2 == 0))
    spans = np.zeros(61, tiles.SPAN)
    spans["end"], spans["state"] = 256 * at, on * SURE
    spans["along"] = (1 + np.where(at > cut, 10, 100) + primary * on) * rng.gamma(256, 1 / 256, 61)
    found, shown = tiles.find_cut(spans, 61, 2560, 4096, 101.0, 90.0, 1 / 16 + 0.05)
    assert shown
    # A primary as loud as the fall hides it until it pauses.
    assert abs(found / 256 - cut) <= (5 if primary == 80 else 0)


@given(seed=st.integers(0, 999))
def test_quiet_tiles_turn_the_steering_to_where_the_secondary_has_moved(seed):
    rng, white, channel, direction = scene(seed, 4)
    moved = direction + 0.1 * gaussian(rng, 4)
    moved /= np.linalg.norm(moved)
    quiet = [np.outer(10 * gaussian(rng, TILE), moved) for _ in range(60)]
    states, steering = judged(white, channel, quiet, 100.0, 1e3)
    assert set(states) == {OFF}
    assert abs(np.vdot(np.linalg.solve(white.conj().T, steering), moved)) == pytest.approx(1)


@given(
    spans=st.lists(
        st.tuples(st.sampled_from([UNSEEN, OFF, ON, SURE]), st.integers(1, 9)), min_size=1
    ),
    start=st.integers(0, 40),
    length=st.integers(0, 40),
)
def test_spans_are_tallied_as_their_samples_would_be(spans, start, length):
    states, lengths = np.array([x for x, _ in spans], np.int8), [0] + [n for _, n in spans[1:]]
    flanked = np.convolve(np.pad(states >= ON, 1, "edge"), [1, 1, 1], "valid") == 3
    kinds = (states >= ON, (states == SURE) & flanked, states == UNSEEN)
    expected = tuple(np.repeat(kind, lengths)[start : start + length].sum() for kind in kinds)
    records = np.zeros(len(spans), tiles.SPAN)
    records["state"], records["end"] = states, np.cumsum(lengths)
    found = tiles.tally_spans(records, len(spans), start, start + length)
    assert found == expected
