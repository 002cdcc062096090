"""The simulated primary's timing, and the simulated transmitter's reaction, against known truth."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from sdr_cr import load_settings
from sdr_cr.errors import InputError
from sdr_cr.messages import Onset
from sdr_cr.simulation.air import Air
from sdr_cr.simulation.loop import ClosedLoop
from sdr_cr.simulation.trace import read_trace
from sdr_cr.simulation.traffic import BurstTraffic, TraceTraffic, union
from tests.support import cli, sets
from tests.transmitter.decisions import decision


def states(traffic, frames, length):
    on = np.zeros((frames, length), bool)
    for frame in range(frames):
        spans = traffic.spans(frame)
        assert spans == sorted(spans)
        for start, stop in spans:
            assert 0 <= start < stop <= length
            assert not on[frame, start:stop].any()
            on[frame, start:stop] = True
    return on.ravel()


@pytest.mark.parametrize("mean_on", [200, 3000], ids=["within frames", "across frames"])
def test_bursts_and_pauses_are_exponential_and_ignore_the_frames(mean_on):
    on = states(BurstTraffic(np.random.default_rng(1), 1000, 0.25, mean_on), 4 * mean_on, 1000)
    edges = np.flatnonzero(np.diff(on)) + 1
    lengths, is_on = np.diff(edges), on[edges[:-1]]
    assert stats.kstest(lengths[is_on], stats.expon(scale=mean_on).cdf).pvalue > 0.01
    assert stats.kstest(lengths[~is_on], stats.expon(scale=3 * mean_on).cdf).pvalue > 0.01
    assert stats.kstest(edges % 1000, stats.uniform(scale=1000).cdf).pvalue > 0.01
    assert on.mean() == pytest.approx(0.25, abs=0.025)


@pytest.mark.parametrize("activity", [0, 1])
def test_a_primary_may_be_never_or_always_on(activity):
    on = states(BurstTraffic(np.random.default_rng(0), 100, activity, 30), 50, 100)
    assert on.mean() == activity


def test_skipped_frames_keep_the_activity():
    traffic = BurstTraffic(np.random.default_rng(2), 1000, 0.2, 5000)
    on = [sum(b - a for a, b in traffic.spans(100 * k)) / 1000 for k in range(3000)]
    assert np.mean(on) == pytest.approx(0.2, abs=0.025)
    assert abs(np.corrcoef(on[1:], on[:-1])[0, 1]) < 0.06  # they are twenty bursts apart


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.sets(st.integers(0, 300), min_size=2), st.integers(1, 400), st.integers(0, 50))
def test_a_trace_plays_sample_for_sample_and_repeats(edges, length, first_frame):
    spans = np.array(sorted(edges)[: len(edges) // 2 * 2]).reshape(-1, 2)
    cycle = np.zeros(max(spans[-1, 1], length), bool)
    for start, stop in spans:
        cycle[start:stop] = True
    expected = cycle[(first_frame * length + np.arange(8 * length)) % len(cycle)]
    assert np.array_equal(
        states(TraceTraffic(spans, spans[-1, 1], length, first_frame), 8, length), expected
    )


def test_the_union_of_primaries_joins_what_touches():
    assert union([[(0, 5), (20, 30)], [], [(5, 8), (22, 25), (40, 41)]]) == [
        (0, 8), (20, 30), (40, 41),
    ]  # fmt: skip


@pytest.mark.parametrize(
    "text",
    [
        "start_s,end_s\n0.5,1.25\n2,3\n",
        "2,3\n0.5,1\n0.75,1.25\n4,4\n",
        "\ufeffChannel 6\r\n\r\nnote;End_s;Start_s\r\na;1,25;0,5\r\n;;\r\nb;3;2\r\n",
        "# start_s,end_s\n5.0e-01,1.25e+00\n# a remark, 5\n#7,8\n2,3",
        "# start_s end_s\n5.0e-01 1.25e+00\n2   3\n",
    ],
)
def test_a_trace_is_read_as_people_save_it(tmp_path, text):
    (path := tmp_path / "trace.csv").write_bytes(text.encode())
    assert read_trace(path).tolist() == [[0.5, 1.25], [2, 3]]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("start_s,end_s\n", "no bursts"),
        ("start_ms,end_ms\n1,2\n", "in seconds"),
        ("start_s,end_s\n0,5,1,25\n", "Line 2 .* 4 cells"),
        ("1,2\n3,nan\n", "Line 2 .*'nan'"),
        ("1,2\n#DIV/0!,4\n", "Line 2 .*'#DIV/0!'"),
        ("start_s;end_s\n#NV;#NV\n3;4\n", "Line 2 .*'#NV'"),
        ("2,1\n", "start before its end"),
        ("1700000000,1700000001\n", "from the start of the run"),
    ],
)
def test_a_bad_trace_is_refused_with_its_mend(tmp_path, text, said):
    (path := tmp_path / "trace.csv").write_text(text)
    with pytest.raises(InputError, match=said):
        read_trace(path)


FLAT_AND_NOT = pytest.mark.parametrize(
    "more", [{}, {"simulation.delay_spread_s": 2e-7}], ids=["flat", "multipath"]
)


def traced(tmp_path, rows, values):
    (path := tmp_path / "trace.csv").write_text(rows)
    base = {"source.rate_hz": 1e6, "transmitter.reaction_s": 0.002, "simulation.trace": path}
    return load_settings(None, base | values)


@FLAT_AND_NOT
def test_the_samples_drop_one_reaction_time_after_the_primary_comes_on(tmp_path, more):
    levels = {"secondary.snr_db": 60, "secondary.inr_db": -20}
    air = Air(traced(tmp_path, "0.0081,0.02\n", levels | more))
    parts = [air.read(2000).samples]
    air.obey(decision())
    told = False
    while (made := sum(map(len, parts))) < 20_000:
        if made >= 8200 and not told:
            told = True
            air.obey_onset(
                Onset(
                    schema=1, run_id="ours", sequence=0, frame=0, start_sample=0,
                    quiet_sample=8000, onset_sample=8200, onset_power_scale=0.01,
                )
            )  # fmt: skip
        parts.append(air.read(20_000).samples)
    powers = np.mean(np.abs(np.concatenate(parts)) ** 2, axis=1)
    powers /= powers[5000:8000].mean()
    assert air.truth.cut_sample == 10_100
    assert powers[:3990].mean() < 1e-4
    assert powers[9900:10_100].mean() == pytest.approx(1, rel=0.25)
    assert powers[10_105:10_305].mean() == pytest.approx(0.01, rel=0.25)
    assert powers[11_000:].mean() == pytest.approx(0.01, rel=0.1)


@FLAT_AND_NOT
def test_the_receivers_own_onsets_cut_the_burst_in_time(tmp_path, more):
    loop = ClosedLoop(traced(tmp_path, "0.03,0.04\n", {"secondary.inr_db": 20} | more))
    frames = [(each.occupancy, truth) for each, truth in loop.frames(20)]
    assert [truth.spans for _, truth in frames] == [[], [(10_000, 20_000)]] * 10
    cuts = [truth.cut_sample for called, truth in frames if truth.spans and called == "idle"]
    assert len(cuts) >= 8
    assert set(cuts) == {12_000}


def test_a_late_onset_in_sub_bands_still_cuts_the_burst_and_keeps_the_target():
    values = {
        "source.rate_hz": 50e3, "band.subbands": 4, "frame.duration_s": 0.05,
        "primary.mean_on_s": 0.03, "transmitter.reaction_s": 1e-3,
    }  # fmt: skip
    result = json.loads(cli("simulate", "--json", "--frames", 600, *sets(values)).stdout)
    assert result["outage"] < 0.02


def test_a_trace_that_ends_in_silence_has_its_own_length_and_activity(tmp_path):
    (tmp_path / "trace.csv").write_text("start_s,end_s\n0,0.04\n0.06,0.1\n")
    values = {"source.rate_hz": 1e5, "simulation.trace": str(tmp_path / "trace.csv")}
    for length_s, activity in (None, 0.8), (0.8, 0.1):
        loop = ClosedLoop(load_settings(None, values | {"simulation.trace_s": length_s}))
        on = [truth.on_samples(0, 2000) / 2000 for _, truth in loop.frames(80)]
        assert np.mean(on) == pytest.approx(activity)
    stated = {"source.rate_hz": 1e5, "primary.activity": 0.1, "primary.mean_on_s": 0.04}
    planned = json.loads(cli("design", "--json", *sets(stated)).stdout)
    arguments = "simulate", "--json", "--frames", 10, *sets(values), "--set"
    result = json.loads(cli(*arguments, "simulation.trace_s=0.8").stdout)
    assert result["predicted"]["rate"] == pytest.approx(planned["rate"])
    assert "Give 0.1 or more" in cli(*arguments, "simulation.trace_s=0.05", status=2).stderr
