"""The plan for a scenario, by the model that it names."""

from sdr_cr.messages import Plan
from sdr_cr.theory.paper.design import design_paper
from sdr_cr.theory.planner import plan_exact
from sdr_cr.theory.scenario import Scenario


def make_plan(scenario: Scenario, paper_draws: int = 256) -> Plan:
    """Return the plan, with the figures that it really delivers."""
    if scenario.model == "paper":
        return design_paper(scenario, paper_draws).delivered
    return plan_exact(scenario)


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
