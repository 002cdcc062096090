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

RUNS = 12
SWEEPS = {
    "replayed": ("a.cf32", "missing.cf32", "b.cf32", *FLAGS, "--vary", "primary.snr_db=8,9,x,12"),
    "simulated": (
        "--frames", 100, "--vary", "primary.activity=0.2,0.7", "--vary", "simulation.seed=1,2",
        "--vary", "design.mode=hybrid,interweave,underlay",
    ),
}  # fmt: skip


def one_core():
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """The captures, and each sweep's results on one core."""
    folder = tmp_path_factory.mktemp("home")
    write_capture(folder / "a.cf32", 40, frames=200)
    write_capture(folder / "b.cf32", 120, frames=200)
    for kind, arguments in SWEEPS.items():
        cli("sweep", *arguments, "--out", kind, cwd=folder, preexec_fn=one_core)
    shares = [row["busy_share"] for row in read_rows(folder / "replayed")]
    assert shares == ["0.2", "0.2", "", "0.2", "", "", "", "", "0.6", "0.6", "", "0.6"]
    assert len({row["rate"] for row in read_rows(folder / "simulated")}) == RUNS
    return folder


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    with cluster(tmp_path_factory.mktemp("dask")) as found:
        yield found


def table(folder):
    return (folder / "results.csv").read_text()


def finished_runs(folder):
    journal = folder / "sweep.jsonl"
    return journal.read_text().count('{"run"') if journal.exists() else 0


@contextmanager
def under_way(home, out, *more):
    """The simulated sweep, once it has finished two runs."""
    with started("sweep", *SWEEPS["simulated"], *more, "--out", out, cwd=home) as process:
        wait_until(lambda: finished_runs(out) >= 2)
        yield process


def test_on_all_cores(home, tmp_path):
    cli("sweep", *SWEEPS["replayed"], "--out", tmp_path, cwd=home)
    assert table(tmp_path) == table(home / "replayed")


def test_with_a_worker_killed(home, tmp_path):
    with under_way(home, tmp_path) as process:
        psutil.Process(process.pid).children()[0].kill()
        _, said = process.communicate(timeout=200)
    assert (process.returncode, said.count("A worker process died")) == (0, 1)
    assert table(tmp_path) == table(home / "simulated")


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_stopped_and_resumed(home, tmp_path, number):
    with under_way(home, tmp_path) as process:
        process.send_signal(number)
        process.communicate(timeout=60)  # the workers hold these pipes too, so they have ended
    kept = finished_runs(tmp_path)
    assert 2 <= kept < RUNS
    if number == signal.SIGINT:
        assert process.returncode == 130
        assert sum("Not run yet" in row["error"] for row in read_rows(tmp_path)) == RUNS - kept
    done = cli("sweep", *SWEEPS["simulated"], "--out", tmp_path, cwd=home)
    assert f"{RUNS - kept} made now, {kept} reused" in done.stdout
    assert table(tmp_path) == table(home / "simulated")


def test_two_sweeps_cannot_share_a_folder(home, tmp_path):
    flags = ("sweep", "--vary", "simulation.seed=1", "--frames", 10**9, "--out", tmp_path)
    with started(*flags):
        wait_until(has_lines(tmp_path / "sweep.jsonl", 1))
        assert "Another sweep is using" in cli(*flags, status=2).stderr


def test_on_a_cluster_whose_workers_are_in_another_folder(home, tmp_path, dask):
    flags = ("sweep", *SWEEPS["replayed"], "--out", tmp_path, "--scheduler", dask[0])
    cli(*flags, cwd=home)
    assert table(tmp_path) == table(home / "replayed")
    assert "6 reused" in cli(*flags, cwd=home).stdout
    assert table(tmp_path) == table(home / "replayed")


def test_on_a_cluster_with_a_worker_killed(home, tmp_path, dask):
    address, client = dask
    pids = client.run(os.getpid)
    with under_way(home, tmp_path, "--scheduler", address) as process:
        working = wait_until(lambda: [name for name, held in client.processing().items() if held])
        os.kill(pids[working[0]], signal.SIGKILL)
        _, said = process.communicate(timeout=200)
    assert process.returncode == 0, said
    assert table(tmp_path) == table(home / "simulated")


def test_a_workers_stale_copy_gives_an_error_row(home, tmp_path, dask):
    """Each process finds its own folder at this path, as each machine would its own disk."""
    address, client = dask
    write_capture(Path(next(iter(client.run(os.getcwd).values()))) / "a.cf32", 10)
    flags = ("/proc/self/cwd/a.cf32", *FLAGS, "--out", tmp_path, "--scheduler", address)
    assert "not the same on every machine" in cli("sweep", *flags, cwd=home, status=1).stderr
    # A file that only the workers have is no fault.
    cli("sweep", *flags, cwd=tmp_path)
    assert read_rows(tmp_path)[0]["busy_share"] == "0.25"
