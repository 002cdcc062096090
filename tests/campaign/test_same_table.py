"""The installed command gives one table, wherever it runs and whatever is killed."""

import os
import signal
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.campaign.sweeps import FLAGS, read_rows, write_capture
from tests.jobs.cluster import cluster
from tests.support import cli, has_lines, started, wait_until

psutil = pytest.importorskip("psutil")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")]

GOOD_RUNS = 6
SWEEPS = {
    "replayed": (
        "a.cf32", "missing.cf32", "b.cf32", *FLAGS, "--policy", "gate.py:policy",
        "--vary", "primary.outage_target=0.02,0.03,x,0.04",
    ),
    "simulated": ("--frames", 30, "--vary", "simulation.seed=1,2,3"),
}  # fmt: skip
# It holds some runs in their tenth frame, so that a kill is sure to come in mid-run.
GATE = """
import os, pathlib, time
gate = pathlib.Path(__file__).with_name("closed")
def policy(decision):
    if decision.frame == 10 and decision.outage_target == 0.04 and gate.exists():
        with gate.open("a") as file:
            print(os.getpid(), file=file)
        while gate.exists():
            time.sleep(0.02)
    return decision.power_scale / 2
"""


def one_core():
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """The captures, and each sweep's results on one core."""
    folder = tmp_path_factory.mktemp("home")
    write_capture(folder / "a.cf32", 40, frames=200)
    write_capture(folder / "b.cf32", 120, frames=200)
    (folder / "gate.py").write_text(GATE)
    for kind, arguments in SWEEPS.items():
        cli("sweep", *arguments, "--out", kind, cwd=folder, preexec_fn=one_core)
    shares = [row["busy_share"] for row in read_rows(folder / "replayed")]
    assert shares == ["0.2", "0.2", "", "0.2", "", "", "", "", "0.6", "0.6", "", "0.6"]
    assert len({row["rate"] for row in read_rows(folder / "simulated")}) == 3
    return folder


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    with cluster(tmp_path_factory.mktemp("dask")) as found:
        yield found


def table(folder):
    return (folder / "results.csv").read_text()


def good_runs(folder):
    journal = folder / "sweep.jsonl"
    return journal.read_text().count('"error": ""') if journal.exists() else 0


@contextmanager
def under_way(home, out, *more):
    """Yield the replayed sweep once it has finished a run, and a worker that is in mid-run."""
    gate = home / "closed"
    gate.touch()
    try:
        with started("sweep", *SWEEPS["replayed"], *more, "--out", out, cwd=home) as process:
            wait_until(lambda: has_lines(gate, 1)() and good_runs(out))
            yield process, psutil.Process(int(gate.read_text().split()[0]))
    finally:
        gate.unlink(missing_ok=True)


def kill_a_worker(home, out, *more):
    with under_way(home, out, *more) as (process, worker):
        worker.kill()
        (home / "closed").unlink()
        _, said = process.communicate(timeout=200)
    assert process.returncode == 0, said
    return said


@pytest.mark.parametrize("kind", SWEEPS)
def test_on_all_cores(home, tmp_path, kind):
    cli("sweep", *SWEEPS[kind], "--out", tmp_path, cwd=home)
    assert table(tmp_path) == table(home / kind)


def test_with_a_worker_killed(home, tmp_path):
    assert kill_a_worker(home, tmp_path).count("A worker process died") == 1
    assert table(tmp_path) == table(home / "replayed")


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_stopped_and_resumed(home, tmp_path, number):
    with under_way(home, tmp_path) as (process, _):
        process.send_signal(number)
        process.communicate(timeout=60)  # the workers hold these pipes too, so they have ended
    kept = good_runs(tmp_path)
    assert 0 < kept < GOOD_RUNS
    if number == signal.SIGINT:
        errors = [row["error"] for row in read_rows(tmp_path)]
        assert (process.returncode, errors.count("")) == (130, kept)
        assert errors[3].startswith("Not run yet")
    done = cli("sweep", *SWEEPS["replayed"], "--out", tmp_path, cwd=home)
    assert f" {kept} reused" in done.stdout
    assert table(tmp_path) == table(home / "replayed")


def test_two_sweeps_cannot_share_a_folder(home, tmp_path):
    flags = ("sweep", "--vary", "simulation.seed=1", "--frames", 10**9, "--out", tmp_path)
    with started(*flags):
        wait_until(has_lines(tmp_path / "sweep.jsonl", 1))
        assert "Another sweep is using" in cli(*flags, status=2).stderr


def test_on_a_cluster(home, tmp_path, dask):
    cli("sweep", *SWEEPS["simulated"], "--out", tmp_path, "--scheduler", dask[0], cwd=home)
    assert table(tmp_path) == table(home / "simulated")


def test_on_a_cluster_in_another_folder_with_a_worker_killed(home, tmp_path, dask):
    kill_a_worker(home, tmp_path, "--scheduler", dask[0])
    assert table(tmp_path) == table(home / "replayed")
    done = cli("sweep", *SWEEPS["replayed"], "--out", tmp_path, "--scheduler", dask[0], cwd=home)
    assert f" {GOOD_RUNS} reused" in done.stdout
    assert table(tmp_path) == table(home / "replayed")


def test_a_workers_stale_copy_gives_an_error_row(home, tmp_path, dask):
    """Each process finds its own folder at this path, as each machine would its own disk."""
    address, client = dask
    write_capture(Path(next(iter(client.run(os.getcwd).values()))) / "a.cf32", 10)
    flags = ("/proc/self/cwd/a.cf32", *FLAGS, "--out", tmp_path, "--scheduler", address)
    assert "not the same on every machine" in cli("sweep", *flags, cwd=home, status=1).stderr
    # A file that only the workers have is no fault.
    cli("sweep", *flags, cwd=tmp_path)
    assert read_rows(tmp_path)[0]["busy_share"] == "0.25"
