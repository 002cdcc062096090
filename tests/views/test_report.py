import csv
import json

import numpy as np
import pytest

from sdr_cr import load_settings
from tests.bands import band
from tests.support import cli, records, shared
from tests.views.browser import clean_page

MARKUP = "<img src=x onerror=alert(1)><script>alert(2)"


@pytest.fixture
def run(tmp_path):
    """A capture with bursts in frames 10-19 and 50-59; the annotations are partly wrong."""
    name, log = tmp_path / f"{MARKUP}.sigmf-meta", tmp_path / "run.jsonl"
    busy = np.isin(np.arange(100) // 10, (1, 5))
    band(busy, 2).astype("<c8").tofile(name.with_suffix(".sigmf-data"))
    notes = [
        {"core:sample_start": start, "core:sample_count": count, "core:label": MARKUP}
        for start, count in ((10_000, 4500), (14_500, 5500), (54_500, 10_500))
    ]
    header = {"core:datatype": "cf32_le", "core:sample_rate": 1e6, "core:num_channels": 2}
    name.write_text(json.dumps({"global": header, "captures": [], "annotations": notes}))
    cli("replay", name, "--listen", "--set", "frame.duration_s=1ms", "--jsonl", log)
    return name, log


@pytest.mark.slow
def test_the_page_in_a_browser(run, tmp_path):
    (name, log), out = run, tmp_path / "report.html"
    done = cli("report", log, "--out", out, "--truth", name)
    assert "Detection: 75 % (15 of 20)" in done.stdout
    assert "False alarm: 5.06 % (4 of 79)" in done.stdout
    with clean_page() as page:
        page.goto(out.as_uri())
        assert page.locator("svg").count() == 7
        assert page.locator("img, script").count() == 0
        assert page.text_content("body").count(MARKUP) == 5
        (tmp_path / "again.toml").write_text(page.text_content("#settings"))
        with page.expect_download() as download:
            page.click("a[download]")
        rows = list(csv.DictReader(download.value.path().read_text().splitlines()))
    logged = records(log.read_text())
    assert [float(row["energy_dbfs"]) for row in rows] == [x["energy_dbfs"] for x in logged]
    assert load_settings(tmp_path / "again.toml") == load_settings(
        None, logged[0]["timing"]["run"]["settings"]
    )


def test_a_damaged_log_and_text_in_the_csv(run, tmp_path):
    log, out, table = run[1], tmp_path / "report.html", tmp_path / "frames.csv"
    lines = log.read_text().splitlines()
    lines[1] = lines[1].replace('"flags":[]', json.dumps({"flags": ["=1+1", MARKUP]})[1:-1])
    lines[2] = "\0\0 not a record"
    log.write_text("\r\n".join(lines[1:])[:-30], "utf-16")
    done = cli("report", log, "--out", out, "--csv", table)
    assert "mid-line" in done.stderr
    assert "line 2" in done.stderr
    assert "<img" not in out.read_text()
    rows = list(csv.DictReader(table.read_text().splitlines()))
    assert (len(rows), rows[0]["flags"]) == (97, f"'=1+1 {MARKUP}")


@pytest.mark.slow
def test_what_is_refused(run, tmp_path):
    (name, log), out = run, tmp_path / "report.html"
    assert (
        "holds no records"
        in cli("report", name, "--out", out, "--csv", tmp_path / "c", status=2).stderr
    )
    assert "would overwrite" in cli("report", log, "--out", log, "--overwrite", status=2).stderr
    assert (
        "--overwrite"
        in cli("report", log, "--out", name.with_suffix(".sigmf-data"), status=2).stderr
    )
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.slow
def test_a_million_frames(run, tmp_path):
    log, out = run[1], tmp_path / "report.html"
    templates = [
        json.dumps(
            x | {"timing": {"latency_s": 1e-4}, "frame": "%d", "start_sample": "%d"}
        ).replace('"%d"', "%d")
        + "\n"
        for x in records(log.read_text())
    ]
    with log.open("w") as file:
        file.writelines(templates[k % 100] % (k, 1000 * k) for k in range(1_000_000))
    assert "1,000,000 frames" in cli("report", log, "--out", out).stdout
    log.unlink()
    assert "80 % idle, 20 % busy" in out.read_text()
    assert out.stat().st_size < 8e6


def test_the_real_capture_against_its_authors_annotations(tmp_path):
    capture, log = shared("captures/nbiot/V16-beacon-NB-IoT-uplink.sigmf-meta"), tmp_path / "log"
    cli("replay", capture, "--listen", "--set", "frame.duration_s=1ms", "--jsonl", log)
    assert (
        "Detection: 100 %"
        in cli("report", log, "--out", tmp_path / "r.html", "--truth", capture).stdout
    )
