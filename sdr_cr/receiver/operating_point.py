"""A plan together with the noise that it was made for, and the constants that follow from both."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from sdr_cr.arrays import Complex
from sdr_cr.messages import Plan
from sdr_cr.noise.reference import NoiseReference, whitener
from sdr_cr.theory.scenario import Scenario

MakePlan = Callable[[Scenario], Plan]


@dataclass(frozen=True, eq=False)
class NoiseInForce:
    """The reference, as tracking has since changed it."""

    reference: NoiseReference
    covariance: Complex  # (M, M), at level 1
    ceiling: float  # the highest level that the threshold may follow
    colour: float


def noise_in_force(reference: NoiseReference | None) -> NoiseInForce | None:
    if reference is None:
        return None
    return NoiseInForce(reference, reference.covariance, reference.top_level, reference.colour)


class OperatingPoint:
    """All that the per-frame path reads. It is built off that path, and never changes."""

    def __init__(self, scenario: Scenario, noise: NoiseInForce | None, make_plan: MakePlan) -> None:
        layout = scenario.layout
        sensed = np.ix_(layout.sensed, layout.sensed)
        covariance = np.eye(layout.channels, dtype=np.complex128)
        if noise is not None:
            covariance = noise.covariance
            # The threshold must never stand higher than the plan knows: that is rule 3.
            original = whitener(noise.reference.covariance[sensed])
            reshaped = np.linalg.eigvalsh(original @ covariance[sensed] @ original)[-1]
            model = replace(
                scenario.sensing,
                rise=noise.ceiling * max(1.0, float(reshaped)),
                colour=noise.colour,
                wander=noise.reference.wander,
            )
            scenario = replace(scenario, sensing=model)
        self.scenario, self.noise = scenario, noise
        self.reference = noise.reference if noise else None
        self.noise_origin = noise.reference.origin if noise else "none"
        self.plan = make_plan(scenario)
        self.flags = [
            flag
            for flag, raised in (
                ("uncalibrated", noise is None),
                ("infeasible", not self.plan.feasible),
                ("paper_model", scenario.model == "paper"),
            )
            if raised
        ]
        self.white = whitener(covariance)
        self.precision = self.white @ self.white
        self.sensed_white = whitener(covariance[sensed])
        self.floors = np.maximum(covariance[sensed].diagonal().real, 1e-300)
        self.noise_power = float(self.floors.mean())
        calls = scenario.branches(
            np.array(self.plan.false_alarm), 1 - np.array(self.plan.detection)
        )
        # The chance that the primary is on, given each call.
        self.presence = {
            "idle": float(calls[0][1]),
            "busy": float(calls[1][1]),
            "unknown": scenario.activity,
        }
        self.data_share = float(scenario.data_share(self.plan.sensing_samples))
        self._set_limits()

    def _set_limits(self) -> None:
        """Bounds on a window's whitened energy and coherence that noise alone stays within."""
        model, samples = self.scenario.sensing, max(self.plan.sensing_samples, 2)
        self.variance = model.colour / (model.antennas * samples) + model.wander
        shape = 1 / self.variance
        self.quiet_limit = model.uncertainty * float(special.gammainccinv(shape, 1e-3)) / shape
        self.low_limit = float(special.gammaincinv(shape, 1e-6)) / shape / (2 * model.uncertainty)
        each = shape / model.antennas
        self.dead_limit = min(0.03, float(special.gammaincinv(each, 1e-6)) / each)
        pairs = max(1, model.antennas * (model.antennas - 1) // 2)
        self.quiet_coherence = 0.003 + (1 + 4 / pairs**0.5 + 1 / pairs) * model.colour / samples
        self.idle_coherence = 0.2 + 14 * model.colour / samples
        # The tracked level's own error is kept well inside the uncertainty that the plan allows.
        error = max(0.0025, math.log(model.uncertainty) / 6)
        self.tracking_gain = min(max(2 * error**2 / self.variance, 1 / 4096), 1 / 8)
        self.level_scatter = 3 * math.sqrt(self.variance * self.tracking_gain / 2)
