import os
import signal
import subprocess
import sys
from functools import partial

import pytest

from sdr_cr import InputError, RunError
from sdr_cr.jobs import Lost, run_all, run_each
from tests.jobs import work
from tests.jobs.cluster import cluster, dask, scheduler
from tests.support import cli, free_endpoint, started, wait_until


def ignore(steps):
    pass


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    with cluster(tmp_path_factory.mktemp("dask"), allowed_failures=0) as (address, _):
        yield address


@pytest.mark.slow
def test_results_steps_and_errors_come_back(address):
    seen = []
    jobs = [partial(work.square, k) for k in range(20)]
    assert run_all(jobs, seen.append, address) == [k * k for k in range(20)]
    assert seen[-1] == sum(range(20))
    with pytest.raises(InputError, match="Bad input"):
        run_all([work.refuse], ignore, address)


@pytest.mark.slow
def test_a_worker_with_other_code_is_refused(address, monkeypatch):
    monkeypatch.setattr("sdr_cr.jobs.cluster.code_digest", lambda: "another")
    with pytest.raises(RunError, match="another version of sdr-cr"):
        run_all([partial(work.square, 2)], ignore, address)


@pytest.mark.slow
def test_a_cluster_that_lacks_the_code_says_so(address):
    with pytest.raises(RunError, match="Install the same sdr-cr"):
        run_all([work.NotInstalled()], ignore, address)


@pytest.mark.slow
def test_only_the_job_that_kills_its_worker_is_lost(address):
    jobs = [work.die, *(partial(work.square, k) for k in range(1, 6))]
    found = dict(run_each(jobs, ignore, address))
    assert found == {0: Lost()} | {k: k * k for k in range(1, 6)}


@pytest.mark.slow
def test_no_workers_is_a_warning_and_a_lost_scheduler_an_error(tmp_path, caplog):
    with scheduler(tmp_path) as (address, process, _), pytest.raises(RunError, match="has gone"):
        run_all([partial(work.square, 2)], lambda _: process.kill(), address)
    assert "has no workers" in caplog.text


SWEEP = ("sweep", "--vary", "primary.activity=0.1,0.5", "--frames", 5)


def holds_jobs(client):
    return client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))


@pytest.mark.slow
@pytest.mark.parametrize("frozen", [True, False])
def test_ctrl_c_works_under_a_frozen_scheduler_and_a_dead_one_is_one_error(tmp_path, frozen):
    with (
        scheduler(tmp_path) as (address, process, client),
        started(*SWEEP, "--out", tmp_path / "out", "--scheduler", address) as sweep,
    ):
        wait_until(lambda: holds_jobs(client))
        client.close()
        if frozen:
            process.send_signal(signal.SIGSTOP)
            with pytest.raises(subprocess.TimeoutExpired):  # by when it has asked for a recount
                sweep.wait(2)
            sweep.send_signal(signal.SIGINT)
        else:
            process.kill()
        lines = sweep.communicate(timeout=120)[1].splitlines()
    said = [x for x in lines if "no workers" not in x and not x.startswith("Sweeping")]
    if frozen:
        assert (sweep.returncode, said) == (130, ["Stopped. The same command resumes the sweep."])
    else:
        error = f"error: The Dask scheduler at {address} has gone. Start it, and run this again."
        assert (sweep.returncode, said) == (1, [error])


@pytest.mark.slow
def test_a_scheduler_that_stays_frozen_is_an_error(tmp_path, monkeypatch):
    def freeze(_):
        if client.status == "running" and holds_jobs(client):
            client.close()
            monkeypatch.setattr("sdr_cr.jobs.scheduler._SILENCE_S", 0.5)
            process.send_signal(signal.SIGSTOP)

    with (
        scheduler(tmp_path) as (address, process, client),
        pytest.raises(RunError, match=r"has not answered for 0\.5 s"),
    ):
        run_all([partial(work.square, 2)], freeze, address)


def keys(folder, name, role):
    """Return Dask's variables for a new certificate, which is its own authority."""
    key, certificate = folder / f"{name}.key", folder / f"{name}.pem"
    request = f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name}"
    if not key.exists():
        command = ["openssl", *request.split(), "-keyout", key, "-out", certificate]
        subprocess.run(command, check=True, capture_output=True)
    files = {"CA_FILE": certificate, f"{role}__CERT": certificate, f"{role}__KEY": key}
    return {f"DASK_DISTRIBUTED__COMM__TLS__{name}": str(path) for name, path in files.items()}


@pytest.mark.slow
def test_tls_keys_that_are_absent_unreadable_or_foreign_are_named(tmp_path):
    address = free_endpoint().replace("tcp", "tls")
    ours, foreign = (keys(tmp_path, name, "CLIENT") for name in ("ours", "foreign"))
    flags = (*SWEEP, "--out", tmp_path / "out", "--scheduler", address)
    listening = ("--protocol", "tls", "--port", address.rpartition(":")[2])
    with dask(tmp_path, "scheduler", *listening, **keys(tmp_path, "ours", "SCHEDULER")):
        for given, status, cause in (
            ({}, 2, "needs keys"),
            (dict.fromkeys(ours, str(tmp_path / "absent.pem")), 2, "cannot be loaded"),
            (foreign, 1, "keys do not agree"),
        ):
            said = cli(*flags, env=os.environ | given, status=status).stderr
            assert [x for x in (cause, *ours) if x not in said] == []
            assert "tcp://" not in said
        with started(*flags, env=os.environ | ours) as sweep:
            assert any("has no workers" in line for line in sweep.stderr)


def test_a_bad_address_is_explained(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("sdr_cr.jobs.scheduler._CONNECT_TIMEOUT_S", 0.2)
    with pytest.raises(RunError, match="No Dask scheduler answers"):
        run_all([], ignore, free_endpoint())
    for address in ("", "htp://127.0.0.1:1", "tcp://127.0.0.1", "127.0.0.1:port"):
        with pytest.raises(InputError, match="Give an address"):
            run_all([], ignore, address)


def test_without_dask_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"pip install 'sdr-cr\[cluster\]'"):
        run_all([], ignore, free_endpoint())
