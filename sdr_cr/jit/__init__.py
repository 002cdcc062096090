"""How kernels are compiled: cached on disk, and announced when cold."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from sdr_cr.jit import shortcuts
from sdr_cr.jit.cache import CheckedCache
from sdr_cr.jit.stamp import source_stamp

F = TypeVar("F", bound=Callable[..., Any])

# Division by zero gives infinity, as in NumPy. Fast math is off: with it, a fresh kernel and a
# cached one may round differently.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile `function` on its first call. It may make arrays, and other threads run meanwhile."""
    return _compiled(function, _OPTIONS | {"nogil": True})


def pass_kernel(function: F) -> F:
    """The same for a long pass over samples that makes no array, and so compiles sooner."""
    return _compiled(function, _OPTIONS | {"nogil": True} | shortcuts.without_allocation())


def brief_kernel(function: F) -> F:
    """The same for a call of microseconds, which makes no array and keeps the interpreter's lock.

    If it let the lock go, any busy thread would take it for a whole switch interval. A frame makes
    some thirty such calls, so that thread would hold the stream up for milliseconds.
    """
    return _compiled(function, _OPTIONS | shortcuts.without_allocation())


def summing_kernel(function: F) -> F:
    """A `brief_kernel` whose sums may be taken in any order, and so with vectors."""
    options = shortcuts.without_allocation() | shortcuts.with_free_sums()
    return _compiled(function, _OPTIONS | options)


def _compiled(function: F, options: dict[str, Any]) -> F:
    # The name is part of the cache's key, so a kernel whose sources have changed is not found.
    function.__qualname__ += f"_{source_stamp(Path(function.__code__.co_filename)):08x}"
    if numba.config.DISABLE_JIT:
        return function
    compiled = numba.njit(**options)(function)
    try:
        compiled._cache = CheckedCache(function)
    except RuntimeError:  # Numba found no folder that it can write to
        _NOTICE.uncached.add(function)
    shortcuts.compile_inner_calls_once(compiled, options)
    return cast(F, compiled)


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
