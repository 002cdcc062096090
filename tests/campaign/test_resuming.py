"""Which rows a second sweep may reuse, and which files it may replace."""

import json
import os
import re
import shutil
from contextlib import closing

import numpy as np
import pytest

from sdr_cr import InputError, RunError
from sdr_cr.campaign import fingerprints, measuring, plots
from sdr_cr.campaign.fingerprints import fingerprint
from sdr_cr.campaign.journal import Journal
from tests.campaign.sweeps import FLAGS, read_rows, sweep, write_capture
from tests.support import ROOT, gaussian


@pytest.fixture
def again(tmp_path, capsys, monkeypatch):
    """A function that sweeps into one folder, and returns how many rows were reused."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plots.Plots, "png", lambda self, name: name.encode())
    write_capture(tmp_path / "a.cf32", 10)
    write_capture(tmp_path / "b.cf32", 20)

    def run(*arguments):
        sweep(tmp_path / "out", *arguments)
        return int(re.search(r"(\d+) reused", capsys.readouterr().out)[1])

    return run


def shares(tmp_path):
    return [row["busy_share"] for row in read_rows(tmp_path / "out")]


@pytest.mark.slow
def test_only_rows_of_the_same_settings_are_reused(again, tmp_path):
    base = ("a.cf32", *FLAGS, "--config", "s.toml", "--vary", "primary.snr_db=10,11")
    (tmp_path / "s.toml").write_text("[primary]\ninr_db = 5")
    assert again(*base) == 0
    table = (tmp_path / "out" / "results.csv").read_bytes()
    assert again(*base[:-1], "primary.snr_db=12,11") == 1
    for more in ("--frames=9", "--survey", "--set=primary.activity=0.5", "--channels=2"):
        assert again(*base, more) == 0
    assert again(*base) == 2
    assert (tmp_path / "out" / "results.csv").read_bytes() == table
    (tmp_path / "s.toml").write_text("[primary]\ninr_db = 6")
    assert again(*base) == 0


def test_a_changed_capture_is_run_again_though_its_size_and_date_are_the_same(again, tmp_path):
    assert again("a.cf32", "b.cf32", *FLAGS) == 0
    before = os.stat("a.cf32")
    write_capture(tmp_path / "a.cf32", 30)
    os.utime("a.cf32", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert again("a.cf32", "b.cf32", *FLAGS) == 1
    assert shares(tmp_path) == ["0.75", "0.5"]


def test_a_change_anywhere_in_a_large_file_is_seen(tmp_path):
    path = tmp_path / "large"
    with path.open("wb", buffering=0) as file:
        file.truncate(8 * fingerprints.WHOLE_BYTES)
        before, status = fingerprint(str(path)), path.stat()
        while path.stat().st_ctime_ns == status.st_ctime_ns:  # until the clock has ticked
            os.pwrite(file.fileno(), b"x", 100_000)  # between two of the hashed pieces
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert fingerprint(str(path)).content == before.content
    assert fingerprint(str(path)) != before


def test_a_new_or_changed_sidecar_is_seen(again, tmp_path):
    shutil.copy("a.cf32", "a.sigmf-data")
    flags = ("a.sigmf-data", *FLAGS, "--format", "cf32")
    assert (again(*flags), again(*flags)) == (0, 1)
    for frequency_hz in (1e9, 2e9):
        meta = {
            "global": {"core:datatype": "cf32_le", "core:version": "1.0.0"},
            "captures": [{"core:sample_start": 0, "core:frequency": frequency_hz}],
            "annotations": [],
        }
        (tmp_path / "a.sigmf-meta").write_text(json.dumps(meta))
        assert (again(*flags), again(*flags)) == (0, 1)


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["--set", "--vary"])
def test_a_changed_pilot_or_one_in_another_folder_is_seen(again, tmp_path, monkeypatch, flag):
    flags = ("--frames", 3, "--vary", "simulation.seed=1", flag, "pilot.file=pilot.npy")
    (tmp_path / "other").mkdir()
    for seed, folder in enumerate((tmp_path, tmp_path, tmp_path / "other")):
        monkeypatch.chdir(folder)
        np.save("pilot.npy", gaussian(np.random.default_rng(seed), 64))
        assert (again(*flags), again(*flags)) == (0, 1)


def test_a_changed_calibration_is_seen(again, tmp_path):
    released = shutil.copytree(ROOT / "tests" / "released" / "1", tmp_path / "1")
    flags = (released / "run.sigmf-meta", "--survey", "--config", released / "settings.toml")
    assert (again(*flags), again(*flags)) == (0, 1)
    with (released / "calibration.json").open("a") as file:
        file.write("\n")
    assert again(*flags) == 0


def test_a_researchers_code_is_loaded_afresh_and_all_that_it_reads_is_seen(again, tmp_path):
    files = {
        "mine.py": "import neighbour\n"
        "def policy(decision):\n"
        "    neighbour.calls += 1\n"
        "    level = neighbour.factor * int(open('level').read())\n"
        "    return 0.01 * level * (neighbour.calls <= 20)",
        "neighbour.py": "calls, factor = 0, 1",
        "level": "1",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    flags = ("a.cf32", *FLAGS, "--vary", "simulation.seed=1,2", "--policy", "mine.py:policy")

    def powers():
        return [float(row["mean_power_scale"]) for row in read_rows(tmp_path / "out")]

    assert (again(*flags), again(*flags), powers()) == (0, 2, [0.005] * 2)
    for name, power in zip(files, (0.01, 0.02, 0.04), strict=True):
        (tmp_path / name).write_text("2".join(files[name].rsplit("1", 1)))
        assert (again(*flags), powers()) == (0, [power] * 2)
    assert again(*flags[:-2]) == 0


def test_another_version_reuses_nothing(again, monkeypatch):
    assert again("a.cf32", *FLAGS) == 0
    monkeypatch.setattr("sdr_cr.campaign.worker.code_digest", lambda: "another")
    assert again("a.cf32", *FLAGS) == 0


def test_a_capture_that_changes_during_its_run_gives_an_error(again, monkeypatch):
    def grow(run, capture):
        with open("a.cf32", "ab") as file:
            file.write(bytes(8))
        return {"frames": 1}

    monkeypatch.setattr(measuring, "replayed", grow)
    with pytest.raises(RunError, match=r"a\.cf32 changed during the run"):
        again("a.cf32", *FLAGS)


def test_an_error_is_tried_again_and_cancels_no_good_row(again, tmp_path):
    assert again("a.cf32", "b.cf32", *FLAGS) == 0
    os.rename("a.cf32", "away")
    assert (again("a.cf32", "b.cf32", *FLAGS), shares(tmp_path)) == (1, ["", "0.5"])
    os.rename("away", "a.cf32")
    assert (again("a.cf32", "b.cf32", *FLAGS), shares(tmp_path)) == (2, ["0.25", "0.5"])


def test_a_line_cut_short_costs_only_its_own_run(again, tmp_path):
    assert again("a.cf32", "b.cf32", *FLAGS) == 0
    journal = tmp_path / "out" / "sweep.jsonl"
    lines = journal.read_bytes().splitlines(keepends=True)
    journal.write_bytes(b"".join([*lines[:2], *lines[3:], lines[2][:80]]))
    assert (again("a.cf32", "b.cf32", *FLAGS), again("a.cf32", "b.cf32", *FLAGS)) == (1, 2)
    assert shares(tmp_path) == ["0.25", "0.5"]


@pytest.mark.parametrize("name", ["results.csv", "busy_share.png"])
@pytest.mark.parametrize("edited", [False, True])
def test_a_users_file_is_replaced_only_on_request(again, tmp_path, name, edited):
    (tmp_path / "out").mkdir()
    if edited:
        again("a.cf32", *FLAGS)
    path = tmp_path / "out" / name
    with path.open("a") as file:
        file.write("mine")
    with pytest.raises(InputError, match="pass --overwrite"):
        again("b.cf32", *FLAGS)
    assert path.read_text().endswith("mine")
    again("b.cf32", *FLAGS, "--overwrite")
    assert "mine" not in path.read_text()


@pytest.mark.parametrize(
    ("text", "message"), [("mine", "not a sweep's journal"), ('{"sdr_cr:sweep": 2}\n', "later")]
)
def test_another_file_under_the_journals_name_is_left_alone(again, tmp_path, text, message):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "sweep.jsonl").write_text(text)
    with pytest.raises(InputError, match=message):
        again("a.cf32", *FLAGS, "--overwrite")
    assert (tmp_path / "out" / "sweep.jsonl").read_text() == text


def test_a_journal_of_the_first_version_opens(tmp_path):
    shutil.copy(ROOT / "tests" / "released" / "sweep" / "1.jsonl", tmp_path / "sweep.jsonl")
    _, run, _, wrote = map(json.loads, (tmp_path / "sweep.jsonl").read_text().splitlines())
    with closing(Journal(tmp_path)) as journal:
        assert journal.outcome(journal.find(run["run"])).measures == run["outcome"]["measures"]
        assert journal.has_written("results.csv", wrote["digest"])


def test_an_earlier_sweeps_plots_go_unless_the_user_changed_them(again, tmp_path):
    again("--frames", 30, "--vary", "primary.activity=0.5")
    assert (tmp_path / "out" / "outage.png").exists()
    (tmp_path / "out" / "rate.png").write_text("mine")
    again("a.cf32", *FLAGS)
    assert not (tmp_path / "out" / "outage.png").exists()
    assert (tmp_path / "out" / "rate.png").read_text() == "mine"
