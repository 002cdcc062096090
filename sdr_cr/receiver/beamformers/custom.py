"""A user's own beamformer."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sdr_cr.arrays import Complex
from sdr_cr.receiver.beamformers.base import Scene, Solution
from sdr_cr.receiver.guard import BadResultError, Guard, as_array, describe


class CustomBeamformer:
    """Wraps ``function(channel (M,), covariance (M, M)) -> weights (M,)``."""

    def __init__(self, function: Callable[[Complex, Complex], ArrayLike]) -> None:
        self.guard = Guard("beamformer", function, self._unit_weights)
        self._channels = 0

    def solve(self, scene: Scene) -> Solution | None:
        self._channels = len(scene.channel)
        weights = self.guard.call(scene.channel.copy(), scene.covariance.copy())
        if weights is None:
            return None
        unwanted = max(float(np.vdot(weights, scene.covariance @ weights).real), 1e-300)
        sinr = abs(complex(np.vdot(weights, scene.channel))) ** 2 / unwanted
        return Solution(weights, sinr, math.log2(1 + sinr))

    def _unit_weights(self, value: Any) -> Complex:
        weights = as_array(value)
        if weights.shape != (self._channels,) or weights.dtype.kind not in "cfiu":
            raise BadResultError(f"{describe(value)}, and {self._channels} weights are needed")
        if not 0 < (largest := np.abs(weights).max()) < np.inf:
            raise BadResultError("weights that are all zero or not finite")
        weights = weights.astype(np.complex128) / largest
        return np.asarray(weights / np.linalg.norm(weights))
