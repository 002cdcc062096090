"""A plan together with the noise that it was made for, and the constants that follow from both."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sdr_cr.messages import Occupancy, Plan
from sdr_cr.noise.limits import NoiseLimits
from sdr_cr.noise.whitening import NoiseInForce, Whitening
from sdr_cr.receiver.watch_limits import WatchLimits, tile_samples
from sdr_cr.theory.powers import PowerChooser
from sdr_cr.theory.scenario import Scenario
from sdr_cr.theory.traffic import expected_airtime

MakePlan = Callable[[Scenario], Plan]


class OperatingPoint:
    """All that the per-frame path reads. It is built off that path, and never changes."""

    def __init__(self, scenario: Scenario, noise: NoiseInForce | None, make_plan: MakePlan) -> None:
        layout = scenario.layout
        covariance = np.eye(layout.channels, dtype=np.complex128)
        if noise is not None:
            covariance = noise.covariance
            # The threshold must never stand higher than the plan knows: that is rule 3.
            model = replace(
                scenario.sensing,
                rise=noise.rise(layout.sensed),
                colour=noise.colour,
                wander=noise.reference.wander,
            )
            scenario = replace(scenario, sensing=model)
        self.scenario, self.noise = scenario, noise
        self.reference = noise.reference if noise else None
        self.noise_origin = noise.reference.origin if noise else "none"
        self.plan = plan = make_plan(scenario)
        raised = {
            "uncalibrated": noise is None,
            "paper_model": scenario.model == "paper",
        }
        self.flags = [flag for flag in raised if raised[flag]]
        self.whitening = Whitening(covariance, layout.sensed)
        self.limits = NoiseLimits(scenario.sensing, plan.sensing_samples)
        idle, busy = scenario.branches(np.array(plan.false_alarm), 1 - np.array(plan.detection))
        # The chance that the primary is on, given each call.
        self.presence: dict[Occupancy, float] = {
            "idle": float(idle[1]),
            "busy": float(busy[1]),
            "unknown": scenario.activity,
        }
        self.data_share = float(scenario.data_share(plan.sensing_samples))
        # For the watch: the sensing antennas' (K, M) whitener, with zeros for the others.
        self.watched_white = watched = np.zeros((len(layout.sensed), layout.channels), complex)
        watched[:, layout.sensed] = self.whitening.sensed_white
        self.watched_precision = watched.conj().T @ watched
        tile = tile_samples(layout, scenario.reaction_s)
        self.watch_limits = WatchLimits(scenario.sensing, tile)
        # Whether the stated primary would be loud in neither a window nor the guard's tiles.
        stated, quiet = sum(scenario.stated_snr_eigenvalues), self.watch_limits.under(None)
        in_guard = (
            layout.guard_samples >= tile and stated > quiet.across_level * quiet.across_margin
        )
        self.faint_primary = not in_guard and 1 + stated / len(watched) < self.limits.loud_energy
        self.chooser = PowerChooser(scenario, plan)
        # A frame's airtime for the stated bursts, and for a primary that keeps to the frames.
        self.stated_airtime = expected_airtime(scenario, plan)
        self.frame_airtime = expected_airtime(replace(scenario, mean_on_s=None), plan)
