"""Processes that end when the one that started them does, however it ends.

Run as a script, this is the start of such a process: ``children.py PARENT_PID MODULE ARGUMENT...``.
"""

import ctypes
import os
import runpy
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import Any

_PR_SET_PDEATHSIG = 1  # from <linux/prctl.h>
_LOOK_PERIOD_S = 0.2  # too rare to cost anything, and too soon for anyone to notice


def start_module(module: str, *arguments: str, **options: Any) -> "subprocess.Popen[bytes]":
    """Run one of the package's modules as ``python -m`` would. `options` are those of `Popen`.

    The calling thread must outlive the process, since Linux takes that thread for its parent.
    """
    # With -P, nothing is imported from the folder that the user happens to be in.
    command = [sys.executable, "-P", __file__, str(os.getpid()), module, *arguments]
    return subprocess.Popen(command, stdin=subprocess.DEVNULL, **options)


def end_with_parent(parent_pid: int) -> None:
    """See that this process ends when its parent does, whatever it is computing by then."""

    def watch() -> None:  # this needs the interpreter's lock, which long kernels release
        while os.getppid() == parent_pid:
            time.sleep(_LOOK_PERIOD_S)
        os._exit(1)

    if sys.platform != "linux" or ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL) != 0:
        threading.Thread(target=watch, name="parent", daemon=True).start()
    elif os.getppid() != parent_pid:  # it died before the request was made
        os._exit(1)


def _become_module() -> None:
    _, parent_pid, *sys.argv = sys.argv
    end_with_parent(int(parent_pid))
    if (home := str(Path(__file__).parents[1])) not in sys.path:
        sys.path.insert(0, home)  # the parent's own copy of the package
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    _become_module()
