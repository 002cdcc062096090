"""Sharing a first start's compiling with a second core.

Numba compiles one function at a time in a process. So another process works through the same list
from its far end, and leaves what it compiles in the cache. The two meet wherever their speeds bring
them. Nothing depends on that process: what it fails to leave is compiled here as usual.
"""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from numba.core import event

from sdr_cr.jit import cache_turn

_PACKAGE_PARENT = str(Path(__file__).parents[2])
_SCRIPT = """
import gc, importlib, json, sys
gc.disable()
sys.path.insert(0, sys.argv[1])
for module, name, *arguments in reversed(json.loads(sys.argv[2])):
    getattr(importlib.import_module(module), name)(*arguments)
"""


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
            with cache_turn():  # so that it leaves no entry half made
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
        arguments = _SCRIPT, _PACKAGE_PARENT, json.dumps(calls)
        with suppress(OSError):
            # With -P, nothing is imported from the folder that the user happens to be in.
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-c", *arguments],
                stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL,
            )  # fmt: skip

    def on_end(self, ended: Any) -> None:
        pass
