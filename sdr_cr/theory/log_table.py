"""A rising function of a positive number, as a table of logarithms."""

import math
from bisect import bisect_right
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from sdr_cr.arrays import Real

_TINY = 1e-300  # stands in for zero, whose logarithm is not finite


class LogTable:
    """Under its first point the function is proportional to x, and past its last it is flat."""

    def __init__(self, log_x: Real, log_y: Real) -> None:
        self.log_x, self.log_y = log_x, log_y

    def __call__(self, x: ArrayLike) -> Real:
        wanted = np.log(np.maximum(x, _TINY))
        below_table = np.minimum(wanted - self.log_x[0], 0)
        y: Real = np.exp(np.interp(wanted, self.log_x, self.log_y) + below_table)
        return y

    def at(self, x: float) -> float:
        """Return the same for one number, in a tenth of the time that NumPy takes."""
        (log_x, log_y), wanted = self._lists, math.log(max(x, _TINY))
        above = bisect_right(log_x, wanted)
        if above == 0:
            return math.exp(log_y[0] + wanted - log_x[0])
        if above == len(log_x):
            return math.exp(log_y[-1])
        slope = (log_y[above] - log_y[above - 1]) / (log_x[above] - log_x[above - 1])
        return math.exp(slope * (wanted - log_x[above - 1]) + log_y[above - 1])

    @cached_property
    def _lists(self) -> tuple[list[float], list[float]]:
        return self.log_x.tolist(), self.log_y.tolist()
