"""The views of sub-bands, onsets and the measured link, on a run whose truth is written here."""

import csv
import threading
from itertools import groupby

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from sdr_cr.messages import Counts, Glimpse, Plan, Record, RunInfo, Status, StatusTiming, Timing
from sdr_cr.views.channels import ChannelUse
from sdr_cr.views.monitor.board import Board
from sdr_cr.views.monitor.server import MonitorServer
from sdr_cr.views.report.subbands import SubbandHistory
from sdr_cr.views.summary import summary
from sdr_cr.views.terminal import TerminalView
from tests.support import cli
from tests.views.browser import clean_page

RUN = RunInfo(
    started_unix_s=0, command=["sdr-cr"], source="wide", frequency_hz=868e6, paced=False,
    noise_reference="measured", settings={"source.rate_hz": 1.6e6, "source.channels": 1},
    versions={},
)  # fmt: skip
# Sixteen sub-bands of 100 kHz, in frames of 1 ms: one channel that is two wide, and its neighbour.
BUSY = np.zeros((100, 16), bool)
BUSY[10:30, 2:4] = BUSY[60:70, 2:4] = BUSY[90:, 4] = True
LINES = [
    ("867.4 to 867.6 MHz", "30 %", "0.01-0.03, 0.06-0.07 s"),
    ("867.6 to 867.7 MHz", "10 %", "0.09-0.1 s"),
]


def record(frame, busy):
    spectrum = np.repeat(np.where(busy, -60.0, -80.0), 16).tolist()
    return Record(
        schema=1, run_id="a", sequence=frame, frame=frame, start_sample=1600 * frame, rate_hz=1.6e6,
        frame_samples=1600, sensing_samples=160, guard_samples=0, pilot_samples=0,
        next_sensing_samples=160, occupancy="busy" if any(busy) else "idle", energy_dbfs=-50.0,
        threshold_dbfs=-49.0, noise_dbfs=-50.0, power_scale=0.2, power_dbm=-7.0,
        predicted_outage=0.02, outage_target=0.02, delivered_outage=0.0125, flags=[],
        subband_occupancy=["busy" if x else "idle" for x in busy],
        subband_power_scale=[0.2 if x else 1.0 for x in busy],
        measured_sinr_db=12.0, bit_error_rate=0.002 * (frame % 2),
        timing=Timing(run=None if frame else RUN, spectrum_dbfs=spectrum),
    )  # fmt: skip


RECORDS = [record(*each) for each in enumerate(BUSY)]


def status(beat):
    frames = RECORDS[10 * beat : 10 * beat + 10]
    shared = [x for x in Glimpse.__struct_fields__ if x in Record.__struct_fields__]
    return Status(
        schema=1, run_id="a", sequence=beat, state="running", run=RUN, outage_target=0.02,
        plan=Plan(
            sensing_samples=160, threshold=1.2, power_idle=1.0, power_busy=0.2, detection=1.0,
            false_alarm=0.0, outage=0.02, rate=1.0,
        ),
        counts=Counts(frames=100, onsets=3, mean_measured_sinr_db=12.0, bits=2000, bit_errors=2),
        activity=0.3, delivered_outage=0.0125, spectrum_dbfs=frames[0].timing.spectrum_dbfs,
        glimpses=[
            Glimpse(time_s=x.frame / 1e3, latency_s=0.0, **{k: getattr(x, k) for k in shared})
            for x in frames
        ],
        timing=StatusTiming(unix_s=0, elapsed_s=beat / 4, budget_s=0.002),
    )  # fmt: skip


def test_the_summary_says_which_channels_were_in_use_and_when():
    view = TerminalView(live=False)
    for each in RECORDS:
        view.frame(each, None)
    text = summary(status(9), view.findings(status(9)))
    for band, share, times in LINES:
        assert f"{band}, {share} busy: {times}\n" in text
    assert "mean SINR 12.0 dB measured; bit error rate 0.001" in text


@given(st.lists(st.booleans(), min_size=1, max_size=60))
def test_a_channels_stretches_are_those_of_its_frames(pattern):
    use, stretches = ChannelUse(), []
    for frame, busy in enumerate(pattern):
        use.add(record(frame, [False, busy, False, frame % 3 == 0]))
        use.channels()  # looking changes nothing
    for busy, group in groupby(range(len(pattern)), pattern.__getitem__):
        frames = list(group)
        stretches += [(frames[0] / 1e3, (frames[-1] + 1) / 1e3)] if busy else []
    found = [x[1:] for x in use.channels() if x.low_hz == -4e5]
    expected = (0, sum(pattern) / len(pattern), len(stretches), stretches[:4])
    assert found == ([expected] if stretches else [])


def test_one_busy_frame_in_a_long_run_is_kept_in_its_own_bin():
    history = SubbandHistory()
    quiet, loud = record(0, [False, False]), record(0, [False, True])
    for frame in range(5000):
        history.add(frame, loud if frame == 1235 else quiet)
    busy, unknown, power = history.means()
    assert history.times_s == list(range(0, 5000, 8))
    assert np.argwhere(busy).tolist() == [[1235 // 8, 1]]
    assert (busy.max(), unknown.max(), power.min()) == (1 / 8, 0, pytest.approx(7.2 / 8))


@pytest.mark.slow
def test_the_report(tmp_path):
    records = RECORDS.copy()
    records[9] = replace(records[9], onset_sample=15_000, onset_power_scale=0.1)
    log, out, table = (tmp_path / name for name in ("log", "report.html", "frames.csv"))
    log.write_bytes(msgspec.json.Encoder().encode_lines(records))
    cli("report", log, "--out", out, "--csv", table)
    with clean_page() as page:
        page.goto(out.as_uri())
        rows = [tuple(row.split("\t")) for row in page.locator("tr").all_inner_texts()]
        titles = page.locator("h2").all_inner_texts()
    assert [row for row in rows if row[0].endswith("MHz")] == LINES
    facts = {row[0]: row[1] for row in rows}
    assert facts["Primary's outage"].startswith("1.25 % delivered")
    assert facts["Onsets"].startswith("1,")
    assert facts["Measured SINR"].startswith("12.0 dB")
    assert facts["Bit error rate"].startswith("0.001,")
    assert "Allowed power in each sub-band" in titles
    row = list(csv.DictReader(table.read_text().splitlines()))[9]
    assert (row["onset_sample"], row["delivered_outage"]) == ("15000", "0.0125")


@pytest.mark.slow
def test_the_monitor():
    board = Board("nowhere")
    for beat in range(10):
        board.take(status(beat))
    with MonitorServer(0, board) as server, clean_page() as page:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        page.goto(server.url)
        page.wait_for_selector("#waterfall .bars")
        script = "id => document.getElementById(id).data.map(t => ({name: t.name, x: t.x, y: t.y}))"
        _, marks, powers = page.evaluate(script, "waterfall")
        outages = {trace["name"]: trace["y"][-1] for trace in page.evaluate(script, "outage")}
        tiles = page.inner_text("#tiles")
        page.goto("about:blank")
        server.shutdown()
    busy = {(round(x, 2), y) for x, y in zip(marks["x"], marks["y"], strict=True)}
    assert busy == {(x, y) for x in (-0.55, -0.45) for y in (0.25, 0.5, 1.5)} | {(-0.35, 2.25)}
    assert powers["y"] == [1] * 4 + [0.2] + [1] * 11
    assert outages == {"predicted": 2, "delivered": 1.25, "target": 2}
    for text in ("1.25 % outage\ndelivered", "3 onsets", "12.0 dB SINR", "bit error rate 0.001"):
        assert text in tiles
