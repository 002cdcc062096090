"""What a sweep's table and plots say."""

import json
import os

import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.text import Text

from sdr_cr import InputError, RunError
from sdr_cr.campaign import plots
from sdr_cr.campaign.grid import Grid, Run, Varied
from sdr_cr.campaign.outcome import Outcome
from sdr_cr.campaign.table import text_cell
from tests.campaign.sweeps import FLAGS, read_rows, sweep, write_capture
from tests.support import cli, records, shared


def test_every_combination_has_a_row_and_bad_ones_stop_no_others(tmp_path):
    good = write_capture(tmp_path / "good.cf32", 10)
    os.mkfifo(tmp_path / "pipe.cf32")
    captures = [tmp_path / "missing.cf32", good, tmp_path / "pipe.cf32"]
    vary = ("--vary", "primary.outage_target=7,5%", "--vary", "frame.duration_s=0.5ms,1ms,1s")
    rows = sweep(tmp_path / "out", *captures, *FLAGS, *vary)
    assert [(x["capture"], x["primary.outage_target"], x["frame.duration_s"]) for x in rows] == [
        (str(capture), target, duration)
        for capture in captures
        for target in ("7", "5%")
        for duration in ("0.5ms", "1ms", "1s")
    ]
    worked = [(x["frames"], x["busy_share"], x["outage_target"]) for x in rows if not x["error"]]
    assert worked == [("40", "0.25", "0.05"), ("20", "0.25", "0.05")]
    causes = {3: "No such file", 6: "outage_target = 7 is not", 11: "a frame is", 15: "is a pipe"}
    for index, cause in causes.items():
        assert cause in rows[index]["error"]
        assert rows[index]["frames"] == rows[index]["busy_share"] == ""
    assert (tmp_path / "out" / "busy_share.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_replayed_row_is_what_replay_gives(tmp_path):
    capture = shared("captures/nbiot/V16-beacon-NB-IoT-uplink.sigmf-meta")
    flags = (capture, "--listen", "--frames", 300)
    [row] = sweep(tmp_path, *flags, "--vary", "frame.duration_s=2ms")
    log = records(cli("replay", *flags, "--set", "frame.duration_s=2ms", "--jsonl", "-").stdout)
    assert int(row["frames"]) == len(log) == 300
    assert float(row["busy_share"]) == pytest.approx(
        sum(x["occupancy"] == "busy" for x in log) / 300
    )
    assert 0.1 < float(row["busy_share"]) < 0.9
    assert float(row["mean_power_scale"]) == pytest.approx(sum(x["power_scale"] for x in log) / 300)


@pytest.mark.slow
def test_a_simulated_row_is_what_simulate_gives(tmp_path):
    flags = ("--frames", 2600, "--seed", 3)  # more than one of the simulator's streams
    [row] = sweep(tmp_path, *flags, "--vary", "primary.activity=0.6")
    alone = json.loads(cli("simulate", *flags, "--set", "primary.activity=0.6", "--json").stdout)
    for name in ("outage", "rate", "detection", "false_alarm"):
        found = [float(row[name + end]) for end in ("", "_low", "_high")]
        assert found == pytest.approx([alone[name], *alone["intervals"][name]], rel=1e-8)
    assert float(row["predicted_outage"]) == pytest.approx(alone["predicted"]["outage"])
    assert float(row["busy_share"]) == pytest.approx(0.6, abs=0.04)
    assert (row["capture"], row["frames"]) == ("", "2600")


@pytest.mark.slow
def test_a_runs_warnings_are_in_its_own_row(tmp_path):
    rows = sweep(tmp_path, "--frames", 5, "--vary", "primary.snr_db=-10,10,-10")
    assert [bool(x["warnings"]) for x in rows] == [True, False, True]


def test_if_every_run_fails_so_does_the_command(tmp_path):
    with pytest.raises(RunError, match=r"Every run failed.*No such file"):
        sweep(tmp_path, tmp_path / "missing.cf32", *FLAGS)
    assert len(read_rows(tmp_path)) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "nothing to sweep"),
        (("--vary", "primary.activty=0.1"), "Did you mean primary.activity"),
        (("--vary", "primary.activity"), "lacks a value"),
        (("--vary", "primary.activity=0.1,,0.2"), "lacks a value"),
        (("--vary", "primary.activity=0.1") * 2, "varied twice"),
        (("--vary", "primary.activity=0.1", "--set", "frame.duration_s=-1"), "is not valid"),
        (("--vary", "primary.activity=0.1", "--survey"), "are for captures"),
        (("-",), "standard input"),
        (
            [f"--vary={x}.snr_db={'1,' * 100}1" for x in ("primary", "secondary", "sensing")],
            "limit",
        ),
    ],
)
def test_a_fault_in_the_command_is_refused_before_anything_is_written(tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        sweep(tmp_path / "out", *arguments)
    assert not (tmp_path / "out").exists()


@given(
    st.lists(
        st.recursive(st.integers() | st.text("a,[] '\"\\"), st.lists, max_leaves=5), min_size=1
    )
)
def test_values_are_split_only_between_them(values):
    texts = [json.dumps(value) for value in values]
    assert Varied.parse(f"sensing.antennas={','.join(texts)}").texts == texts


def test_bare_names_may_hold_apostrophes():
    assert Varied.parse("pilot.file=al's.npy, jo's.npy").texts == ["al's.npy", "jo's.npy"]


@given(st.text("=+-@ \t\r\n;\"'a1"))
def test_no_cell_is_a_formula(text):
    cell = text_cell(text)
    assert cell.isprintable()
    assert not any(part.lstrip().startswith(tuple("=+-@")) for part in cell.split(";"))


def test_names_stay_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = ["=1+1.cf32", "$\\bad{$.cf32", '_a,"b\n.cf32', os.fsdecode(b"\xff\xe4\xb8\xad.cf32")]
    for name in names:
        write_capture(tmp_path / name, 10)
    rows = sweep(tmp_path / "out", *names, *FLAGS, "--vary", "primary.inr_db=-3,-1+1")
    assert [x["capture"] for x in rows[::2]] == [
        "'=1+1.cf32", "$\\bad{$.cf32", '_a,"b\\n.cf32', "\\udcff\u4e2d.cf32",
    ]  # fmt: skip
    assert [x["primary.inr_db"] for x in rows[:2]] == ["-3", "'-1+1"]
    assert [x["busy_share"] for x in rows] == ["0.25", ""] * 4


def test_a_title_that_looks_like_a_formula_is_drawn_as_text(tmp_path):
    capture = write_capture(tmp_path / "my a$_$b.cf32", 10)
    sweep(tmp_path / "out", capture, *FLAGS, "--vary", "primary.inr_db=0,3")
    assert (tmp_path / "out" / "busy_share.png").read_bytes().startswith(b"\x89PNG")


def drawn(captures, flags, share):
    grid = Grid(captures, [Varied.parse(flag) for flag in flags], Run())
    rows = [(x, Outcome(measures={"frames": 1, "busy_share": share(x)})) for x in grid.points()]
    return plots.Plots(grid, rows).figure("busy_share")


def test_each_line_of_a_plot_holds_its_own_rows_in_order():
    figure = drawn(
        ["a", "b"],
        ["design.mode=hybrid", "frame.duration_s=3ms,1ms,2ms", "simulation.seed=1,2"],
        lambda x: 100 * (x.capture == "b") + 10 * int(x.texts[2]) + int(x.texts[1][0]),
    )
    lines = figure.axes[0].lines
    labels = [text.get_text() for text in figure.legends[0].get_texts()]
    assert dict(zip(labels, (list(line.get_ydata()) for line in lines), strict=True)) == {
        "a, simulation.seed = 1": [11, 12, 13],
        "a, simulation.seed = 2": [21, 22, 23],
        "b, simulation.seed = 1": [111, 112, 113],
        "b, simulation.seed = 2": [121, 122, 123],
    }
    assert list(lines[0].get_xdata()) == [0.001, 0.002, 0.003]


@pytest.mark.parametrize("flags", [[], ["primary.snr_db=1,2"]])
def test_names_in_a_plot_are_not_formulas(flags):
    figure = drawn(["$x^2$", "_hidden"], flags, lambda _: 0.5)
    found = {text.get_text(): text.get_parse_math() for text in figure.findobj(Text)}
    assert (found["$x^2$"], found["_hidden"]) == (False, False)


def test_a_long_title_is_whole_and_inside_the_figure():
    fixed = [f"primary.{key}=1" for key in ("inr_db", "sinr_threshold_db", "antennas", "mean_on_s")]
    figure = drawn(["my a$_$b.cf32"], ["primary.snr_db=1,2", *fixed], lambda _: 0.5)
    figure.draw_without_rendering()
    title = figure.axes[0].title
    assert title.get_text().split()[:2] == ["my", "a$_$b.cf32,"]
    assert title.get_text().endswith("1")
    assert 0 < title.get_window_extent().x0 < title.get_window_extent().x1 < figure.bbox.x1


def test_a_crowd_of_lines_is_drawn_with_its_median():
    figure = drawn(
        [str(k) for k in range(21)], ["primary.snr_db=1,2"], lambda x: int(x.capture) ** 2
    )
    assert list(figure.axes[0].lines[-1].get_ydata()) == [100, 100]


@pytest.mark.slow
def test_code_that_kills_its_worker_costs_only_its_own_rows(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import os\n"
        "def policy(decision):\n"
        "    return os._exit(1) if decision.outage_target == 0.03 else 0.01\n"
    )
    vary = ("--vary", "primary.outage_target=0.02,0.03,0.04", "--frames", 5)
    flags = (*vary, "--policy", f"{tmp_path}/mine.py:policy")
    sweep(tmp_path / "warm", *vary)  # so that each new worker starts with the kernels loaded
    rows = sweep(tmp_path / "out", *flags, workers=True)
    assert [row["mean_power_scale"] for row in rows] == ["0.01", "", "0.01"]
    assert "died each time" in rows[1]["error"]
