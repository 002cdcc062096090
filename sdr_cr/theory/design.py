"""The plan for a scenario, by the model that it names."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdr_cr.arrays import from_db
from sdr_cr.messages import Plan
from sdr_cr.theory.channel import Levels
from sdr_cr.theory.link import PrimaryLink
from sdr_cr.theory.paper.design import design_paper
from sdr_cr.theory.planner import plan_exact
from sdr_cr.theory.powers import PowerChooser, Powers, mean_outage
from sdr_cr.theory.scenario import Scenario
from sdr_cr.theory.traffic import Airtime, expected_airtime

# From bursts far shorter than a frame to far longer ones, in frames.
_BURST_FRAMES = (0.05, 0.25, 1, 5, 50)
_ERRORS_DB = (1.0, 3.0)  # of a careful measurement, and of a careless one
EXAMPLE_REACTION_S = 1e-3  # shown where the settings promise none


class BurstCost(NamedTuple):
    """What one mean burst length does to a plan."""

    mean_on_s: float
    unguarded_outage: float  # if the powers stayed those for a primary that keeps to the frames
    rate: float  # with the powers that hold the target
    rate_with_cut: float  # likewise, for a transmitter that obeys onsets


class WrongLevel(NamedTuple):
    """The outage if one level is `error_db` worse than stated."""

    error_db: float
    secondary_louder: float
    primary_fainter: float


def make_plan(scenario: Scenario, paper_draws: int = 256) -> Plan:
    """Return the plan, with the figures that it really delivers."""
    if scenario.model == "paper":
        return design_paper(scenario, paper_draws).delivered
    return plan_exact(scenario)


def _keeps_to_frames(scenario: Scenario) -> bool:
    return scenario.mean_on_s is None and not scenario.link.harm.packet_s


def plan_for_bursts(scenario: Scenario, plan: Plan) -> Plan:
    """Return what becomes of `plan` under the stated bursts or packets, if there are any.

    The exact design chooses its powers again, as a run would. The paper's keeps them.
    """
    if _keeps_to_frames(scenario) or not plan.feasible or scenario.layout.listen:
        return plan
    chooser, airtime = PowerChooser(scenario, plan), expected_airtime(scenario, plan)
    powers = Powers(plan.power_idle, plan.power_busy)
    if scenario.model == "exact" and plan.threshold is not None:
        powers = chooser.choose(scenario.constraint, [(airtime, scenario.outage_target)])
    return chooser.plan(scenario.constraint, airtime, powers)


def burst_costs(scenario: Scenario, means_on_s: Sequence[float] = ()) -> list[BurstCost]:
    """Return the cost of bursts of each mean length, or of a range of them about the frame's."""
    plan, layout, constraint = make_plan(scenario), scenario.layout, scenario.constraint
    if not plan.feasible or layout.listen or plan.threshold is None:
        return []
    chooser, planned = PowerChooser(scenario, plan), Powers(plan.power_idle, plan.power_busy)
    costs = []
    for mean_on_s in means_on_s or [
        x * layout.frame_samples / layout.rate_hz for x in _BURST_FRAMES
    ]:
        uncut, cut = (
            expected_airtime(replace(scenario, mean_on_s=mean_on_s, reaction_s=reaction_s), plan)
            for reaction_s in (None, scenario.reaction_s or EXAMPLE_REACTION_S)
        )
        rate, rate_with_cut = (
            chooser.plan(constraint, x, chooser.choose(constraint, [(x, constraint.target)])).rate
            for x in (uncut, cut)
        )
        unguarded = chooser.plan(constraint, uncut, planned).outage
        costs.append(BurstCost(mean_on_s, unguarded, rate, rate_with_cut))
    return costs


def wrong_levels(scenario: Scenario, plan: Plan) -> list[WrongLevel]:
    """Return the outage that the plan's powers would give if one of the two levels were wrong."""
    link, airtime = scenario.link, expected_airtime(scenario, plan)
    if _keeps_to_frames(scenario):  # as the plan itself, which claims nothing for the silence
        airtime = Airtime(0.0, 1 - plan.detection, plan.detection, 0.0, 0.0)
    powers, found = Powers(plan.power_idle, plan.power_busy, plan.peak_share), []
    for error_db in _ERRORS_DB:
        wrong = link.times(ours=from_db(error_db)), link.times(own=from_db(-error_db))
        found.append(WrongLevel(error_db, *(mean_outage(x.curve, airtime, powers) for x in wrong)))
    return found


def infeasible_warning(link: PrimaryLink, target: float) -> str | None:
    """If silence itself misses the target, say so, and name the likeliest mend."""
    if (lowest := link.silent_outage) < target:
        return None
    return (
        f"The outage target of {100 * target:.3g} % cannot be met even in silence, so the power is "
        f"0. The lowest outage possible is {100 * lowest:.3g} % ({lowest:.3g}). "
        f"{_mend(link, target)} Otherwise raise primary.outage_target."
    )


def _mend(link: PrimaryLink, target: float) -> str:
    channel, harm, shortfall = link.channel, link.harm, link.shortfall(target)
    if shortfall == math.inf:
        return "primary.loss_curve never falls under the target: measure it at a higher SINR too."
    need = "primary.sinr_threshold_db" if harm.loss_curve is None else "primary.loss_curve"
    level = (
        f"the primary's own level is {10 * math.log10(shortfall):.1f} dB too low for {need}: "
        f"check {link.level_key}."
    )
    mean = Levels(*np.full((3, 1), channel.r_pp.trace().real))
    if harm.margins(mean, np.array([target]))[0] <= 1 or channel.measured is not None:
        return f"As stated, {level}"
    if channel.is_rayleigh:
        return (
            'On a cable set primary.fading = "none", and in a still room "rician". If the link '
            f"does fade as Rayleigh's does, {level}"
        )
    spreads = ["primary.shadowing_db"] * (channel.shadowing_db > 0)
    spreads += ["primary.k_factor_db" if channel.k_factor else "primary.fading"] * channel.fades
    spread = " and ".join(spreads)
    return f"Its mean level is enough, so check {spread}. If that is right, {level}"


def plan_warning(scenario: Scenario, plan: Plan) -> str | None:
    """Return what a user must know before trusting this plan, if anything."""
    target = scenario.outage_target
    if warning := infeasible_warning(scenario.link, target):
        return warning
    if not plan.feasible:
        return (
            f"The paper's power rule has no solution at an outage target of {100 * target:.3g} %, "
            "so the power is 0. Raise sensing.detection, or use design.model = exact."
        )
    if plan.outage > target * (1 + 1e-6):
        return (
            f"The paper's design delivers an outage of {100 * plan.outage:.3g} %, over its target "
            f"of {100 * target:.3g} %. Use design.model = exact with a real primary."
        )
    return None
