"""What was released keeps working: its names, and the files that it stored."""

import shutil
from pathlib import Path

import pytest

from tests.released.surface import surface
from tests.support import cli, free_endpoint, records

HERE = Path(__file__).parent
VERSION_1 = HERE / "1"


def test_no_released_name_is_gone():
    released = {line for path in HERE.glob("*/names.txt") for line in path.read_text().splitlines()}
    assert len(released) > 300
    assert released - set(surface()) == set()


@pytest.mark.parametrize("flags", [(), ("--survey", "--config", VERSION_1 / "settings.toml")])
def test_recording_settings_and_calibration(flags):
    logged = records((VERSION_1 / "log.jsonl").read_text())
    found = records(cli("replay", VERSION_1 / "run.sigmf-meta", "--jsonl", "-", *flags).stdout)
    assert {x["occupancy"] for x in logged} == {"idle", "busy"}
    assert [x["occupancy"] for x in found] == [x["occupancy"] for x in logged]
    assert found[0]["noise_dbfs"] == pytest.approx(logged[0]["noise_dbfs"])
    assert found[0]["outage_target"] == 0.03


def test_log(tmp_path):
    truth = ("--truth", VERSION_1 / "run.sigmf-meta")
    done = cli("report", VERSION_1 / "log.jsonl", "--out", tmp_path / "r.html", *truth)
    assert "6 frames" in done.stdout
    assert "Detection: 100 %" in done.stdout
    assert "warning" not in done.stderr


def test_ledger(tmp_path):
    path = shutil.copy(HERE / "ledger" / "1.json", tmp_path)
    flags = "--rate", "1e5", "--set", "source.channels=2", "--publish", free_endpoint()
    done = cli("run", "sim:", "--ledger", path, "--frames", 1, "--jsonl", "-", *flags)
    assert "holds 1 account" in done.stderr
    assert records(done.stdout)[0]["power_scale"] < 0.3
