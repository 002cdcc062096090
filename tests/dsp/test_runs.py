"""Keeping runs of a stream, against slicing the whole of it."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sdr_cr.dsp.runs import keep_runs

CHANNELS, UNTOUCHED = 2, 7.0


@given(
    run=st.integers(1, 9),
    gap=st.integers(0, 9),
    runs=st.integers(0, 6),
    early=st.integers(0, 30),
    cuts=st.lists(st.integers(0, 120), max_size=8),
)
def test_the_same_runs_are_kept_however_the_stream_is_cut(run, gap, runs, early, cuts):
    stream = np.arange(120 * CHANNELS * 2, dtype=np.int16).reshape(-1, CHANNELS, 2)
    stride, width = run + gap, 2 * CHANNELS
    room = np.full((runs * run + 5) * width, UNTOUCHED, np.float32)
    wanted = [early + stride * k + t for k in range(runs) for t in range(run)]
    at = 0
    for chunk in np.split(stream, sorted(cuts)):
        count = keep_runs(chunk, at - early, stride, run, room[: runs * run * width])
        at += len(chunk)
        come = [t for t in wanted if t < at]
        assert count == len(come)
        assert np.array_equal(room[: count * width], stream[come].ravel() / 32768)
        assert np.all(room[count * width :] == UNTOUCHED)
