"""How kernels are compiled: cached on disk, with the GIL released, and announced when cold."""

import contextlib
import fcntl
import logging
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])

# Numba notices a change to a kernel's own file only. These hold code that other files' kernels
# inline, so they are made part of every cached kernel's name.
_INLINED = (
    "jit.py", "arrays.py", "dsp/simd/lanes.py", "dsp/simd/vector_loops.py", "dsp/planes.py",
    "dsp/clipping.py",
    "theory/beamformer.py", "theory/paper/beamformer.py",
)  # fmt: skip
_STAMP = zlib.crc32(b"".join((Path(__file__).parent / name).read_bytes() for name in _INLINED))


def kernel(function: F) -> F:
    """Compile `function` on its first call. Division by zero gives infinity, as in NumPy.

    There is no fast math: with it, a fresh kernel and a cached one round differently.
    """
    function.__qualname__ += f"_{_STAMP:08x}"
    options = {"cache": True, "nogil": True, "error_model": "numpy"}
    compiled = numba.njit(**options)(function)
    with contextlib.suppress(AttributeError):
        compiled._cache.save_overload = partial(_save_in_turn, compiled._cache.save_overload)
    return cast(F, compiled)


def _save_in_turn(save: Callable[..., None], *arguments: Any) -> None:
    """Two cold starts at once could file two kernels under one name. A full disk is no error."""
    with contextlib.suppress(OSError), open(__file__, "rb") as lock:
        with contextlib.suppress(OSError):  # some network file systems have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)
        save(*arguments)


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Says once why nothing is happening. Loading from the cache does not trigger it."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith("sdr_cr"):
            self.said = True
            logging.getLogger(__name__).info(
                "Compiling kernels for this machine: up to half a minute. They are then cached."
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
