"""Sharing a first start's compiling with a second core.

Numba compiles one function at a time in a process. So another process compiles a part and leaves it
in the cache. Nothing depends on that process: what it fails to leave is compiled here as usual.
"""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from numba.core import event

_MOST_WAIT_S = 60.0  # several times what any kernel takes to compile
_PACKAGE_PARENT = str(Path(__file__).parents[2])


@contextmanager
def compiling_aside(warm: Callable[[], object]) -> Iterator[None]:
    """If the block has to compile anything, call `warm` in another process meanwhile, and wait.

    `warm` is a function at the top level of a module, which calls some kernels.
    """
    helper = _Helper(warm)
    try:
        with event.install_listener("numba:compile", helper):
            yield
        if helper.process is not None:
            with suppress(subprocess.TimeoutExpired):
                helper.process.wait(_MOST_WAIT_S)
    finally:
        if helper.process is not None:
            helper.process.kill()
            helper.process.wait()


class _Helper(event.Listener):  # type: ignore[misc]
    def __init__(self, warm: Callable[[], object]) -> None:
        self.process: subprocess.Popen[bytes] | None = None
        self._warm, self._asked = warm, False

    def on_start(self, started: Any) -> None:
        if self._asked:
            return
        self._asked = True
        if started.data["dispatcher"].stats.cache_path is None or (os.cpu_count() or 1) < 2:
            return
        script = (
            "import gc, sys; gc.disable(); sys.path.insert(0, sys.argv[1]); "
            f"from {self._warm.__module__} import {self._warm.__name__} as warm; warm()"
        )
        with suppress(OSError):
            # With -P, nothing is imported from the folder that the user happens to be in.
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-c", script, _PACKAGE_PARENT],
                stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL,
            )  # fmt: skip

    def on_end(self, ended: Any) -> None:
        pass
