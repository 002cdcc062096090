"""`run --ledger`: the accounts last from run to run, and a doubtful file is refused."""

import json
import time

import pytest

from sdr_cr import subscribe
from tests.support import cli, free_endpoint, records, sets, started, wait_until, without_occasion

# A primary that spends the allowance at once, and never earns it back.
BENCH = {
    "source.rate_hz": 1e5,
    "source.channels": 2,
    "source.frequency_hz": 2.45e9,
}
PRIMARY = 'simulation.primaries=[{timing="locked", activity=0.6, level_db=15}]'


def flags(ledger, values=()):
    return "run", "sim:", "--ledger", ledger, "--set", PRIMARY, *sets(BENCH | dict(values))


def run(ledger, *more, values=(), status=0):
    words = *flags(ledger, values), "--frames", 20, "--publish", free_endpoint(), "--jsonl", "-"
    return cli(*words, *more, status=status)


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    path = tmp_path_factory.mktemp("ledger") / "ledger.json"
    return records(run(path).stdout), path.read_text()


def test_a_second_run_gets_no_new_allowance_and_its_recording_replays(first_run, tmp_path):
    (path := tmp_path / "ledger.json").write_text(first_run[1])
    second = records(run(path, "--record", tmp_path / "air").stdout)
    assert first_run[0][0]["power_scale"] > 0.9
    assert second[0]["power_scale"] < 0.3
    before, after = (json.loads(text)["accounts"] for text in (first_run[1], path.read_text()))
    assert sum(x["on_s"] for x in after) == pytest.approx(2 * sum(x["on_s"] for x in before), 0.2)
    assert len(after) == len(before)
    replayed = records(cli("replay", tmp_path / "air.sigmf-meta", "--jsonl", "-").stdout)
    keys = "occupancy", "power_scale", "delivered_outage"
    assert [[without_occasion(x)[key] for key in keys] for x in replayed] == [
        [x[key] for key in keys] for x in second
    ]


def test_a_kill_loses_under_a_second_and_a_ledger_in_use_is_refused(tmp_path):
    path, endpoint = tmp_path / "ledger.json", free_endpoint()
    with started(*flags(path), "--publish", endpoint) as process:
        wait_until(lambda: path.exists() and '"on_s"' in path.read_text())
        assert "in use by another run" in run(path, status=2).stderr
        status = next(subscribe(endpoint, ("status",), timeout_s=30))
        time.sleep(1)
        process.kill()
    stored_s = sum(x["on_s"] for x in json.loads(path.read_text())["accounts"])
    assert stored_s >= sum(x.on_s for x in status.senders) > 0
    assert records(run(path).stdout)[0]["power_scale"] < 0.3


@pytest.mark.parametrize(
    ("spoil", "values", "words"),
    [
        (lambda text: text[: len(text) // 2], {}, "is damaged"),
        (lambda text: "", {}, "is damaged"),
        (lambda text: text.replace('"credit_s": -', '"credit_s": '), {}, "not as written"),
        (lambda text: text.replace('"version": 1', '"version": 2'), {}, "Upgrade"),
        (lambda text: '{"format": "sdr-cr calibration"}', {}, "not a ledger"),
        (str, {"source.frequency_hz": 2.44e9}, "another band"),
        (str, {"band.subbands": 2}, "subbands = 1"),
        (str, {"frame.listen": True, "simulation.primaries": [{}]}, "--listen"),
    ],
    ids=["cut", "empty", "altered", "later", "other", "frequency", "sub-bands", "listening"],
)
def test_a_file_that_does_not_fit_is_refused_and_kept(spoil, values, words, first_run, tmp_path):
    (path := tmp_path / "ledger.json").write_text(text := spoil(first_run[1]))
    assert words in " ".join(run(path, values=values, status=2).stderr.split())
    assert path.read_text() == text
