"""How kernels are compiled: cached on disk, with the GIL released, and announced when cold."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered and fused, so that loops vectorise. NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract", "nsz", "arcp"}


def kernel(function: F) -> F:
    """Compile `function` on its first call. Division by zero gives infinity, as in NumPy."""
    options = {"cache": True, "nogil": True, "error_model": "numpy", "fastmath": _REORDER}
    return cast(F, numba.njit(**options)(function))


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Says once why nothing is happening. Loading from the cache does not trigger it."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith("sdr_cr"):
            self.said = True
            logging.getLogger(__name__).info(
                "Compiling kernels for this machine: up to half a minute, and only this once."
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
