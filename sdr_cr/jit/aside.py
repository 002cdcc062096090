"""Sharing a first start's compiling with a second core.

Numba compiles one function at a time in a process. So another process works through the same list
from its far end, and leaves what it compiles in the cache. The two meet wherever their speeds bring
them. Nothing depends on that process: what it fails to leave is compiled here as usual.
"""

import gc
import importlib
import json
import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from numba.core import event

from sdr_cr.children import start_module


class Step(NamedTuple):
    """A call that another process can repeat, of a function at the top level of its module."""

    function: Callable[..., object]
    arguments: tuple[int | str, ...] = ()


def run_with_help(steps: Sequence[Step]) -> None:
    """Take each of `steps`, which call kernels.

    Put the slowest to compile at the ends, since both processes may do the one at which they meet.
    """
    helper = _Helper(steps)
    try:
        with event.install_listener("numba:compile", helper):
            for function, arguments in steps:
                function(*arguments)
    finally:
        if helper.process is not None:
            helper.process.kill()
            helper.process.wait()


class _Helper(event.Listener):  # type: ignore[misc]
    """Starts the process when something has to be compiled, and so never with a full cache."""

    def __init__(self, steps: Sequence[Step]) -> None:
        self.process: subprocess.Popen[bytes] | None = None
        self._steps, self._asked = steps, False

    def on_start(self, started: Any) -> None:
        if self._asked:
            return
        self._asked = True
        if started.data["dispatcher"].stats.cache_path is None or (os.cpu_count() or 1) < 2:
            return
        calls = [[call.__module__, call.__name__, *given] for call, given in self._steps]
        with suppress(OSError):
            self.process = start_module(
                __name__, json.dumps(calls), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )

    def on_end(self, ended: Any) -> None:
        pass


def _help() -> None:
    """The other process's whole life, which is too short for collecting garbage to pay."""
    gc.disable()
    for module, name, *arguments in reversed(json.loads(sys.argv[1])):
        getattr(importlib.import_module(module), name)(*arguments)


if __name__ == "__main__":
    _help()
