"""Watching a command's memory, on Linux."""

import subprocess
import threading
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tests.support import COMMAND

POLL_S = 0.02
# A poll meets a brief need, such as the noise survey's, only by luck. So the peak is the kernel's
# own record, and the level that the command holds leaves out its highest polls.
HELD_PERCENTILE = 95


class Memory(NamedTuple):
    peak_mib: float  # all that was resident at once, mapped files included
    held_mib: float  # private memory alone


def memory_of(*arguments):
    """Run the command, and return its `Memory` and its output."""
    command, done = [*COMMAND, *map(str, arguments)], threading.Event()
    sizes_mib = {"VmHWM": [], "RssAnon": []}
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as process:

        def watch():
            while not done.wait(POLL_S):
                for line in Path(f"/proc/{process.pid}/status").read_text().splitlines():
                    name, _, value = line.partition(":")
                    if name in sizes_mib:
                        sizes_mib[name].append(int(value.split()[0]) / 1024)

        watcher = threading.Thread(target=watch)
        watcher.start()
        output = process.stdout.read()
        done.set()
        watcher.join()
    held_mib = float(np.percentile(sizes_mib["RssAnon"], HELD_PERCENTILE))
    return Memory(max(sizes_mib["VmHWM"]), held_mib), output
