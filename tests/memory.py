"""Watching a command's memory, on Linux."""

import subprocess
import threading
from pathlib import Path

from tests.support import COMMAND


def private_memory_mib(*arguments):
    """Return the command's anonymous memory over time, and its output."""
    command, sizes, done = [*COMMAND, *map(str, arguments)], [], threading.Event()
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as process:

        def watch():
            while not done.wait(0.02):
                lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
                sizes.extend(int(x.split()[1]) / 1024 for x in lines if x.startswith("RssAnon"))

        watcher = threading.Thread(target=watch)
        watcher.start()
        output = process.stdout.read()
        done.set()
        watcher.join()
    return sizes, output
