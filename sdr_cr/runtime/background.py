"""Replanning beside the stream.

A thread weighs the evidence. The search itself goes to another process: in this one it would hold
the interpreter's lock for long enough to show in the decisions' latency.
"""

import contextlib
import multiprocessing
import os
import subprocess
import threading
import time
from concurrent.futures import Future
from pathlib import Path
from queue import SimpleQueue

from sdr_cr.children import start_module
from sdr_cr.messages import Plan
from sdr_cr.receiver.operating_point import OperatingPoint
from sdr_cr.receiver.planning import DELAY_S, Job, Work
from sdr_cr.runtime.giving_way import giving_way
from sdr_cr.theory.design import make_plan
from sdr_cr.theory.scenario import Scenario

_PATIENCE_S = DELAY_S / 2
_GIVING_WAY_S = 0.8 * DELAY_S  # after which a job hurries, so that its plan may yet be on time
_START_S = 3.0  # twice what the process takes to start, if a core is free for it
_START_CHECK_S = 0.1  # long enough to tell a process that runs from one that gets no turn
_Queued = tuple[Work, "Future[OperatingPoint | None]", float]  # and when it becomes overdue


class BackgroundRunner:
    """A `PlanRunner`. While its process is starting, starved or dead, it makes the plans itself."""

    def __init__(self) -> None:
        self._pipe, theirs = multiprocessing.Pipe()
        self._process = start_module(
            "sdr_cr.runtime.plan_worker",
            str(theirs.fileno()),
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            pass_fds=[theirs.fileno()],
            # Out of reach of Ctrl-C. A session of its own would get its own share of the cores.
            process_group=0,
        )
        _lower_priority(self._process.pid)
        theirs.close()
        self._lock = threading.Lock()
        self._started = self._owed = False  # whether an answer is still to come
        self._jobs: SimpleQueue[_Queued | None] = SimpleQueue()
        # A daemon, unlike an executor's thread, so that a plan that hangs cannot hold up the exit.
        threading.Thread(target=self._work, name="replan", daemon=True).start()

    def plan(self, scenario: Scenario) -> Plan:
        with self._lock:
            try:
                if self._owed and self._pipe.poll():
                    self._pipe.recv()
                    self._owed = False
                if not self._owed:
                    # The first scenario only makes the process load its kernels.
                    patience_s, self._started = _PATIENCE_S * self._started, True
                    self._pipe.send(scenario)
                    self._owed = not self._pipe.poll(patience_s)
                    if not self._owed:
                        plan: Plan = self._pipe.recv()
                        return plan
            except (EOFError, OSError):
                pass
        return make_plan(scenario)

    def wait_for_start(self) -> None:
        """Wait for the process's first plan, so that its start does not compete with the stream's.

        Where no core is free for it, or the system does not tell, waiting would be of no use.
        """
        with self._lock, contextlib.suppress(OSError):
            for _ in range(round(_START_S / _START_CHECK_S)):
                ran_s = _processor_s(self._process.pid)
                if not self._owed or self._pipe.poll(_START_CHECK_S):
                    return
                if _processor_s(self._process.pid) - ran_s < _START_CHECK_S / 2:
                    return

    def submit(self, work: Work) -> Job:
        """Jobs run in turn on one thread, however many bands and requests there are."""
        job: Future[OperatingPoint | None] = Future()
        self._jobs.put((work, job, time.perf_counter() + _GIVING_WAY_S))
        return job

    def _work(self) -> None:
        while (item := self._jobs.get()) is not None:
            work, job, overdue_s = item
            try:
                with giving_way(overdue_s):
                    result = work()
                job.set_result(result)
            except Exception as error:
                job.set_exception(error)

    def close(self) -> None:
        self._jobs.put(None)
        self._process.kill()
        # On busy cores, a process of idle priority can wait seconds for its turn to die.
        threading.Thread(target=self._process.wait, name="reap", daemon=True).start()


def _processor_s(pid: int) -> float:
    """Return how long the process has run. This raises `OSError` on any system but Linux."""
    return int(Path(f"/proc/{pid}/schedstat").read_text().split()[0]) / 1e9


def _lower_priority(pid: int) -> None:
    """Let the process run only on a core that nothing else wants."""
    with contextlib.suppress(AttributeError, OSError):
        os.setpriority(os.PRIO_PROCESS, pid, 19)
        # A task that is merely nice still keeps a woken one waiting for the rest of its time slice.
        os.sched_setscheduler(pid, os.SCHED_IDLE, os.sched_param(0))
