"""A real Dask scheduler with two workers, every address of which is on loopback."""

import os
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest

from tests.support import ROOT, free_endpoint

DASK = str(Path(sys.executable).with_name("dask"))
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@contextmanager
def dask(folder, *arguments, **variables):
    """One of Dask's commands, killed on the way out with the processes that it started."""
    environment = os.environ | {"PYTHONPATH": str(ROOT), "DASK_TEMPORARY_DIRECTORY": str(folder)}
    environment |= variables
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    command = [DASK, *arguments, *LOOPBACK]
    with subprocess.Popen(
        command, cwd=folder, env=environment, process_group=0, **quiet
    ) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


@contextmanager
def scheduler(folder, allowed_failures=3):
    """Yield a scheduler's address, its process, and a client of the test's own."""
    distributed = pytest.importorskip("distributed")
    address = free_endpoint()
    patience = {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": str(allowed_failures)}
    with (
        dask(folder, "scheduler", "--port", address.rpartition(":")[2], **patience) as process,
        distributed.Client(address, timeout=120, set_as_default=False) as client,
    ):
        yield address, process, client


@contextmanager
def cluster(folder, **options):
    """Yield the address and a client. The workers run in `folder`, and restart when killed."""
    with ExitStack() as stack:
        address, _, client = stack.enter_context(scheduler(folder, **options))
        stack.enter_context(dask(folder, "worker", address, "--nworkers", "2", "--nthreads", "1"))
        client.wait_for_workers(2, timeout=120)
        yield address, client
