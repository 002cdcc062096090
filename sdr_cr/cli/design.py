"""`sdr-cr design`."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from sdr_cr.cli import options
from sdr_cr.views.units import duration, percent

if TYPE_CHECKING:
    from sdr_cr.messages import Plan
    from sdr_cr.theory.scenario import Scenario


def design(
    as_json: options.Json = False,
    plot: Annotated[
        Path | None,
        Option(metavar="FILE", help="Draw the outage against the power, as PNG, SVG or PDF."),
    ] = None,
    overwrite: options.Overwrite = False,
    config: options.Config = None,
    assignments: options.Assignments = None,
) -> None:
    """Show the best plan for the settings, with no samples."""
    settings = options.build_settings(config, assignments)

    import msgspec

    from sdr_cr.messages import plain_number
    from sdr_cr.receiver.advice import advice, pilot_forecast
    from sdr_cr.receiver.scenario import scenario_of
    from sdr_cr.receiver.subband_plan import planned_scenario, stream_plan
    from sdr_cr.receiver.watch_advice import blind_watch_warning, slow_watch_warning
    from sdr_cr.theory.design import EXAMPLE_REACTION_S, burst_costs, wrong_levels
    from sdr_cr.views.designs import bursts_text, design_text, wrong_levels_text

    scenario, window_samples = planned_scenario(settings)
    plan, claimed = plan_and_claim(scenario)
    plan, whole = stream_plan(plan, window_samples), scenario_of(settings)
    texts = advice(settings, whole, plan, options.given_keys(config, assignments))
    of_watch = blind_watch_warning(scenario, plan), slow_watch_warning(scenario)
    for text in (*texts, *filter(None, of_watch)):
        logging.getLogger(__name__).warning("%s", text)
    pilot = pilot_forecast(settings, whole, plan)
    costs = burst_costs(scenario) if scenario.mode != "underlay" else []
    wrong, peak_dbm = wrong_levels(scenario, plan), settings.secondary.peak_power_dbm
    if plot is not None:
        from sdr_cr.config.loading import named_files
        from sdr_cr.outputs import check_outputs, replacing
        from sdr_cr.views.outage_plot import outage_plot

        check_outputs([plot], [config, *named_files(settings).values()], replace=overwrite)
        figure = outage_plot(
            plot,
            lambda own, ours, powers: scenario.link.times(own, ours).curve.outage(powers),
            scenario.outage_target,
            plan,
            peak_dbm,
        )
        with replacing(plot) as file:
            file.buffer.write(figure)
    if as_json:
        fields = msgspec.structs.asdict(plan) | ({"claimed": claimed} if claimed else {})
        fields |= {"pilot_found": pilot.found, "rate_with_pilot_loss": pilot.rate} if pilot else {}
        fields["bursts"] = [cost._asdict() for cost in costs]
        fields["wrong_levels"] = [each._asdict() for each in wrong]
        print(msgspec.json.encode(fields, enc_hook=plain_number).decode())
        return
    unit = "the noise power" if settings.sensing.detector == "energy" else "the mean eigenvalue"
    print(design_text(title(scenario), plan, claimed, whole.layout.rate_hz, peak_dbm, unit))
    if plan.feasible:
        print(f"\n{wrong_levels_text(wrong)}")
    if costs:
        print(f"\n{bursts_text(costs, scenario.reaction_s or EXAMPLE_REACTION_S, claimed is None)}")


def title(scenario: "Scenario") -> str:
    return (
        f"{scenario.mode.capitalize()} design, {scenario.model} model: "
        f"outage target {percent(scenario.outage_target)}, activity {scenario.activity:.3g}"
        + (f", bursts of {duration(scenario.mean_on_s)}" if scenario.mean_on_s else "")
    )


def plan_and_claim(scenario: "Scenario") -> tuple["Plan", "Plan | None"]:
    """Return the plan and, for the paper's model, what it claims. Warn of a plan that is unsafe."""
    from sdr_cr.theory.design import plan_for_bursts, plan_warning
    from sdr_cr.theory.paper.design import design_paper
    from sdr_cr.theory.planner import plan_exact

    claimed, plan = (
        design_paper(scenario) if scenario.model == "paper" else (None, plan_exact(scenario))
    )
    plan = plan_for_bursts(scenario, plan)
    if warning := plan_warning(scenario, plan):
        logging.getLogger(__name__).warning("%s", warning)
    return plan, claimed
