"""The choice of per-sample kernel: the vector loops, or the plain ones if those do not compile."""

import logging
from collections.abc import Callable
from typing import Any, ClassVar

from sdr_cr.dsp.simd.plain import Floats, plain_sweep

_LOG = logging.getLogger(__name__)


class Sweeper:
    """Call it with the arguments of `plain_sweep`.

    The vector loops are built on parts of Numba and LLVM that a new version may change. If they
    fail, whether at import or when they are compiled, no sum has been touched yet. The plain loops
    then take the same call, and every later one in this process.
    """

    vectors_failed: ClassVar[bool] = False

    def __init__(self, channels: int) -> None:
        self._channels = channels
        self._work: Floats | None = None
        self._vector_sweep: Callable[..., float]

    def __call__(self, *arguments: Any) -> float:
        if Sweeper.vectors_failed:
            return plain_sweep(*arguments)
        try:
            if self._work is None:
                from sdr_cr.dsp.simd import sweep

                self._vector_sweep, self._work = sweep.sweep, sweep.workspace(self._channels)
            return self._vector_sweep(*arguments, self._work)
        except Exception as error:
            peak = plain_sweep(*arguments)  # if this fails too, the vectors are not at fault
            Sweeper.vectors_failed = True
            _LOG.warning(
                "The vector kernel does not compile here (%s), so the plain kernel is used. Its "
                "results are as accurate, but it is several times slower. Another version of "
                "Numba may mend this.",
                _cause(error),
            )
            return peak


def _cause(error: Exception) -> str:
    """Numba's messages run to pages, and open with a line that names only its own pipeline."""
    lines = [line for line in str(error).splitlines() if line and not line.startswith("Failed in")]
    return ": ".join([type(error).__name__, *lines[:1]])[:200]
