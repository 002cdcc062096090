"""A user's own detector. Nothing is known of its statistic, so its errors are simulated."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sdr_cr.arrays import Complex64
from sdr_cr.receiver.detectors.base import Window
from sdr_cr.receiver.detectors.simulated import SimulatedErrors
from sdr_cr.receiver.guard import Guard, real_number
from sdr_cr.theory.detection import SensingModel

_MODELS_KEPT = 8
# A model is simulated again only when it has moved by about this factor. It is always rounded to
# the side on which more is missed.
_LEVEL_STEP, _SPREAD_STEP = 1.02, 1.25
_WHITE_ENOUGH = 1.05  # white noise measures up to this colour by chance


class CustomDetector:
    """Wraps ``function(window (n, K) complex, whitened) -> float``."""

    name = "custom"
    scale_free = False
    reads_samples = True
    portable = False

    def __init__(self, function: Callable[[Complex64], float]) -> None:
        self.guard = Guard("detector", function, real_number)
        self._models: dict[tuple[SensingModel, bytes], SimulatedErrors] = {}

    def statistic(self, window: Window) -> float:
        return self._of_samples(window.samples())

    def _of_samples(self, samples: Complex64) -> float:
        value = self.guard.call(samples)
        return math.nan if value is None else value

    def busy_energy(self, threshold: float, level: float) -> float | None:
        return None

    def error_model(self, model: SensingModel) -> SimulatedErrors:
        model = replace(
            model,
            snr_eigenvalues=tuple(1 / _round_up(1 / x, _LEVEL_STEP) for x in model.snr_eigenvalues),
            rise=_round_up(model.rise, _LEVEL_STEP),
            colour=_round_up(model.colour, _SPREAD_STEP) if model.colour > _WHITE_ENOUGH else 1.0,
            wander=_round_up(model.wander, _SPREAD_STEP) if model.wander else 0.0,
        )
        key = model, np.asarray(model.snr_eigenvectors if model.antennas > 1 else 0).tobytes()
        if key not in self._models:
            if len(self._models) == _MODELS_KEPT:
                self._models.pop(next(iter(self._models)))
            self._models[key] = SimulatedErrors(self._of_samples, model)
        return self._models[key]


def _round_up(value: float, step: float) -> float:
    return float(step ** math.ceil(math.log(value, step) - 1e-9))
