"""No process that a command starts outlives it."""

import os
import signal
import sys
from contextlib import suppress

import psutil
import pytest

from tests.support import ROOT, free_endpoint, started, wait_until

TWO_CORES = pytest.mark.skipif(os.cpu_count() < 2, reason="there is no second core to compile on")


def has_ended(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def assert_all_end(processes):
    try:
        wait_until(lambda: all(map(has_ended, processes)), 60)
    finally:
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.kill()


def child_running(parent, word):
    for child in psutil.Process(parent.pid).children():
        with suppress(psutil.Error):
            if word in child.cmdline():
                return child
    return None


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a thread does it")
@TWO_CORES
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_the_compile_helper_and_the_planner_end_with_a_first_start(tmp_path, number):
    """They are stopped once they are under way, so that neither ends by finishing its work."""
    cold = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    with started("run", "sim:", "--publish", free_endpoint(), env=cold) as run:
        modules = ("sdr_cr.jit.aside", "sdr_cr.runtime.plan_worker")
        children = [wait_until(lambda x=x: child_running(run, x), 200) for x in modules]
        for child in children:
            wait_until(lambda x=child: any("numpy" in each.path for each in x.memory_maps()), 200)
            child.suspend()
        run.send_signal(number)
        assert_all_end(children)


@pytest.mark.slow
def test_the_demos_monitor_ends_with_a_killed_demo():
    no_screen = {k: v for k, v in os.environ.items() if "DISPLAY" not in k} | {"BROWSER": "true"}
    with started("demo", "--monitor", env=no_screen) as demo:
        assert any(line.startswith("Monitor: ") for line in demo.stderr)
        monitor = child_running(demo, "monitor")
        demo.kill()
        assert_all_end([monitor])


@pytest.mark.parametrize("platform", [sys.platform, "another"])
def test_a_process_ends_with_its_parent_on_any_system(platform):
    script = f"""
import os, sys, time
from sdr_cr.children import end_with_parent
sys.platform, parent = {platform!r}, os.getpid()
if not os.fork():
    end_with_parent(parent)
    print(os.getpid(), flush=True)
time.sleep(1000)
"""
    with started("-c", script, command=[sys.executable], cwd=ROOT) as parent:
        child = psutil.Process(int(parent.stdout.readline()))
        assert not has_ended(child)
        parent.kill()
        assert_all_end([child])
