import itertools
import multiprocessing
import os
import sys
from contextlib import closing
from functools import partial

import pytest

from sdr_cr import InputError, RunError
from sdr_cr.jobs import Lost, run_all, run_each
from sdr_cr.jobs.local import cores
from tests.jobs import work
from tests.support import ROOT, has_lines, started, wait_until

psutil = pytest.importorskip("psutil")


def ignore(steps):
    pass


def test_results_come_in_order_and_every_step_is_counted():
    seen = []
    assert run_all([partial(work.square, k) for k in range(20)], seen.append) == [
        k * k for k in range(20)
    ]
    assert seen == sorted(seen)
    assert seen[-1] == sum(range(20))
    assert run_all([], ignore) == []
    assert len(set(run_all([os.getpid] * 4 * cores(), ignore)) - {os.getpid()}) == cores()


def test_a_killed_worker_is_replaced_and_its_steps_count_once(tmp_path):
    seen = []
    jobs = [partial(work.die_once, tmp_path / "died"), partial(work.square, 3)]
    assert run_all(jobs, seen.append) == ["survived", 9]
    assert seen[-1] == 5 + 3


def test_a_job_that_always_kills_its_worker_is_lost_alone():
    jobs = [partial(work.square, 2), work.die, partial(work.square, 3)]
    assert dict(run_each(jobs, ignore)) == {0: 4, 1: Lost(), 2: 9}
    with pytest.raises(RunError, match="died each time"):
        run_all(jobs, ignore)


def test_an_error_or_a_stop_ends_every_worker(tmp_path):
    def interrupt(steps):
        raise KeyboardInterrupt

    with pytest.raises(InputError, match="Bad input"):
        run_all([work.refuse, partial(work.hold_the_interpreter, tmp_path / "a")], ignore)
    with pytest.raises(KeyboardInterrupt):
        run_all([partial(work.hold_the_interpreter, tmp_path / "a")], interrupt)
    assert multiprocessing.active_children() == []


def test_jobs_are_read_only_as_workers_come_free():
    numbers = itertools.count()
    with closing(run_each((partial(work.square, k) for k in numbers), ignore)) as finished:
        assert len(list(itertools.islice(finished, 10))) == 10
    assert next(numbers) <= 10 + 2 * cores()


def test_jobs_of_a_job_run_in_its_own_process():
    [(outer, inner)] = run_all([work.nested], ignore)
    assert inner == [outer, outer]


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a thread does it")
def test_no_worker_outlives_a_killed_parent(tmp_path):
    script = f"""
import functools, pathlib
from sdr_cr.jobs import run_all
from tests.jobs.work import hold_the_interpreter
run_all([functools.partial(hold_the_interpreter, pathlib.Path({str(tmp_path / "pid")!r}))], int)
"""
    with started("-c", script, command=[sys.executable], cwd=ROOT):
        wait_until(has_lines(tmp_path / "pid", 1))
        worker = psutil.Process(int((tmp_path / "pid").read_text()))

    def dead():
        try:
            return worker.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    try:
        wait_until(dead, 20)
    finally:
        if not dead():
            worker.kill()
