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


def judged(white, channel, whitened_tiles, across_level, along_level):
    """Return the tiles' states, and the steering after them. Both margins and the doubt are 1."""
    precision, steering, _ = aimed(white, channel)
    raw = [x @ np.linalg.inv(white).T for x in whitened_tiles]
    sums = np.array([x.T @ x.conj() for x in raw])
    states, ends = np.zeros(len(raw) + 1, np.int8), np.zeros(len(raw) + 1, np.int64)
    count, _ = tiles.judge_tiles(
        sums, TILE, sum(map(len, raw)), precision, steering,
        across_level, 1.0, along_level, 1.0, 1.0, 1, states, ends,
    )  # fmt: skip
    assert count == np.count_nonzero(states)
    assert list(np.diff(ends)) == list(map(len, raw))
    return list(states[1:]), steering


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
    some = [*(tile(*pair) for pair in energies), tile(1, 1, count=6)]
    assert judged(white, channel, some, 2.0, 1.0)[0] == [
        OFF, ON, SURE, ON, SURE, UNSEEN, UNSEEN, SURE, SURE,
    ]  # fmt: skip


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
    found = tiles.tally_spans(states, np.cumsum(lengths), len(spans), start, start + length)
    assert found == expected
