"""The plan for a scenario, by the model that it names."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from sdr_cr.messages import Plan
from sdr_cr.theory.paper.design import design_paper
from sdr_cr.theory.planner import plan_exact
from sdr_cr.theory.powers import PowerChooser, Powers
from sdr_cr.theory.scenario import Scenario
from sdr_cr.theory.traffic import expected_airtime

# From bursts far shorter than a frame to far longer ones, in frames.
_BURST_FRAMES = (0.05, 0.25, 1, 5, 50)
EXAMPLE_REACTION_S = 1e-3  # shown where the settings promise none


class BurstCost(NamedTuple):
    """What one mean burst length does to a plan."""

    mean_on_s: float
    unguarded_outage: float  # if the powers stayed those for a primary that keeps to the frames
    rate: float  # with the powers that hold the target
    rate_with_cut: float  # likewise, for a transmitter that obeys onsets


def make_plan(scenario: Scenario, paper_draws: int = 256) -> Plan:
    """Return the plan, with the figures that it really delivers."""
    if scenario.model == "paper":
        return design_paper(scenario, paper_draws).delivered
    return plan_exact(scenario)


def plan_for_bursts(scenario: Scenario, plan: Plan) -> Plan:
    """Return what becomes of `plan` under bursts of `scenario.mean_on_s`, if that is set.

    The exact design chooses its powers again, as a run would. The paper's keeps them.
    """
    if scenario.mean_on_s is None or not plan.feasible or scenario.layout.listen:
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


def plan_warning(scenario: Scenario, plan: Plan) -> str | None:
    """Return what a user must know before trusting this plan, if anything."""
    target, lowest = scenario.outage_target, scenario.link.silent_outage
    if lowest >= target:
        return (
            f"The outage target of {100 * target:.3g} % cannot be met even in silence, so the "
            f"power is 0. The lowest outage possible is {100 * lowest:.3g} % ({lowest:.3g}). "
            "Raise primary.outage_target, or check primary.snr_db and primary.sinr_threshold_db."
        )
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
