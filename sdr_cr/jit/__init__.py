"""How kernels are compiled: cached on disk, with the GIL released, and announced when cold."""

import contextlib
import fcntl
import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from sdr_cr.jit.shortcuts import compile_inner_calls_once
from sdr_cr.jit.stamp import source_stamp

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile `function` on its first call. Division by zero gives infinity, as in NumPy.

    There is no fast math: with it, a fresh kernel and a cached one round differently.
    """
    # The name is part of the cache's key, so a kernel whose sources have changed is not found.
    function.__qualname__ += f"_{source_stamp(Path(function.__code__.co_filename)):08x}"
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # Numba found no folder that it can write to
        compiled = numba.njit(**_OPTIONS)(function)
        _NOTICE.uncached.add(function)
    with contextlib.suppress(AttributeError):
        compiled._cache.save_overload = partial(_save_in_turn, compiled._cache.save_overload)
    compile_inner_calls_once(compiled, _OPTIONS)
    return cast(F, compiled)


def _save_in_turn(save: Callable[..., None], *arguments: Any) -> None:
    """Two cold starts at once could file two kernels under one name. A full disk is no error."""
    with contextlib.suppress(OSError), open(__file__, "rb") as lock:
        with contextlib.suppress(OSError):  # some network file systems have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)
        save(*arguments)


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Says once why nothing is happening. Loading from the cache does not trigger it."""

    def __init__(self) -> None:
        self.uncached: set[Callable[..., Any]] = set()
        self._said = False

    def on_start(self, started: Any) -> None:
        function = started.data["dispatcher"].py_func
        if self._said or not str(function.__module__).startswith("sdr_cr"):
            return
        self._said = True
        log = logging.getLogger(__name__)
        if function in self.uncached:
            log.warning(
                "Compiling kernels without a cache, because neither the installation nor the home "
                "folder is writable. Every run will take up to half a minute to start. To keep "
                "the kernels, set NUMBA_CACHE_DIR to a folder that you can write to."
            )
        else:
            log.info(
                "Compiling kernels for this machine: up to half a minute. They are then cached."
            )

    def on_end(self, ended: Any) -> None:
        pass


_NOTICE = _CompileNotice()
event.register("numba:compile", _NOTICE)
