import sys
from functools import partial

import pytest

from sdr_cr import InputError, RunError
from sdr_cr.jobs import Lost, run_all, run_each
from tests.jobs import work
from tests.jobs.cluster import cluster, scheduler
from tests.support import free_endpoint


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


def test_a_bad_address_is_explained(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("sdr_cr.jobs.cluster._CONNECT_TIMEOUT_S", 0.2)
    with pytest.raises(RunError, match="No Dask scheduler answers"):
        run_all([], ignore, free_endpoint())
    for address in ("", "htp://127.0.0.1:1", "tcp://127.0.0.1", "127.0.0.1:port"):
        with pytest.raises(InputError, match="Give an address"):
            run_all([], ignore, address)


def test_without_dask_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"pip install 'sdr-cr\[cluster\]'"):
        run_all([], ignore, free_endpoint())
