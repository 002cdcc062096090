"""The numbers behind the paper's five result figures, with the exact design beside them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from sdr_cr import jobs
from sdr_cr.arrays import Real, from_db
from sdr_cr.config import Settings, override
from sdr_cr.messages import Plan
from sdr_cr.receiver.link_budget import primary_link
from sdr_cr.receiver.scenario import scenario_of
from sdr_cr.simulation import bursts
from sdr_cr.simulation.harm import ChannelDraws, mean_harm
from sdr_cr.simulation.loop import ClosedLoop, load_kernels
from sdr_cr.simulation.roc import roc_columns
from sdr_cr.simulation.streams import with_absolute_paths
from sdr_cr.theory.harm import Harm
from sdr_cr.theory.paper.design import DRAWS, design_paper
from sdr_cr.theory.paper.outage import PaperOutage
from sdr_cr.theory.planner import plan_exact

# The paper's Table I, where it differs from the defaults.
PAPER_SETTINGS = {
    "frame.duration_s": 0.1,
    "frame.guard_s": 0.0,
    "pilot.samples": 0,
    "sensing.antennas": [0],
    "sensing.snr_db": 7.0,
    "sensing.noise_uncertainty_db": 0.0,
    "beam.interference": "average",
}
MODES = ("hybrid", "interweave", "underlay")
_TARGETS = (0.01, 0.0125, 0.015, 0.02, 0.03, 0.05, 0.07, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35)
_MEASURED_TARGETS = (0.01, 0.02, 0.1)
_ACTIVITIES = tuple(k / 10 for k in range(11))

Columns = dict[str, Real]  # the first is the x axis
_Point = tuple[str, float, float]  # mode, activity, outage target


def _designs(settings: Settings, point: _Point) -> dict[str, Plan]:
    keys = ("design.mode", "primary.activity", "primary.outage_target")
    scenario = scenario_of(override(settings, dict(zip(keys, point, strict=True))))
    claimed, delivered = design_paper(scenario)
    return {"paper_claimed": claimed, "paper_delivered": delivered, "exact": plan_exact(scenario)}


def _measured_outage(settings: Settings, model: str, target: float) -> tuple[float, float, float]:
    # With the primary mostly on, more of the frames count.
    changes = {"design.model": model, "primary.outage_target": target, "primary.activity": 0.7}
    loop = ClosedLoop(override(settings, changes))
    for _ in loop.frames(DRAWS):
        pass
    return loop.score.estimates()["outage"] or (np.nan, np.nan, np.nan)


def _approximation(settings: Settings) -> Columns:
    """F at peak power against the true outage, by the SINR threshold."""
    thresholds_db = np.arange(-4.0, 15.0)
    columns: Columns = {"sinr_threshold_db": thresholds_db}
    random = np.random.default_rng(settings.simulation.seed)
    for correlation in (0.2, 0.5):
        link = primary_link(override(settings, {"primary.correlation": correlation}))
        links = [replace(link, harm=Harm(from_db(level))) for level in thresholds_db]
        draws = ChannelDraws(random, link.channel)
        drawn = [mean_harm(x.harm, draws.draw(DRAWS), 1.0) for x in links]
        columns[f"paper_F_rho_{correlation}"] = np.array([PaperOutage(x)(1.0) for x in links])
        columns[f"exact_rho_{correlation}"] = np.array([x.curve.outage(1.0) for x in links])
        columns[f"monte_carlo_rho_{correlation}"] = np.array(drawn)
    return columns


def _counted(work: Callable[[], Any]) -> Any:
    result = work()
    jobs.step()
    return result


def evaluate(
    settings: Settings, progress: Callable[[int, int], None], scheduler: str | None = None
) -> dict[str, Columns]:
    """Return each figure's columns by its name. `progress` gets the steps done, and their total."""
    settings = with_absolute_paths(settings)
    target = settings.primary.outage_target
    points = {*product(MODES, (0.3, 0.7), _TARGETS), *product(MODES, _ACTIVITIES, (target,))}
    work: dict[Any, Callable[[], Any]] = {
        "roc": partial(roc_columns, settings.simulation.seed),
        "approximation": partial(_approximation, settings),
        "bursts": partial(bursts.planned_columns, settings),
    }
    burst_runs = list(product(bursts.MEASURED_DESIGNS, bursts.MEASURED_LENGTHS))
    work |= {("bursts", run): partial(bursts.measure, settings, *run) for run in burst_runs}
    for run in product(("paper", "exact"), _MEASURED_TARGETS):
        work[run] = partial(_measured_outage, settings, *run)
    work |= {point: partial(_designs, settings, point) for point in sorted(points)}
    _designs(settings, ("hybrid", 0.7, target))
    load_kernels(settings)
    pieces = [partial(_counted, piece) for piece in work.values()]
    results = jobs.run_all(pieces, lambda done: progress(done, len(pieces)), scheduler)
    found = dict(zip(work, results, strict=True))

    def sweep(field: str, modes: tuple[str, ...], pairs: list[tuple[float, float]]) -> Columns:
        return {
            f"{model}_{mode}": np.array([getattr(found[mode, *x][model], field) for x in pairs])
            for model in ("paper_claimed", "paper_delivered", "exact")
            for mode in modes
        }

    targets: Columns = {"outage_target": np.array(_TARGETS)}
    low, high = ([(activity, x) for x in _TARGETS] for activity in (0.3, 0.7))
    powers = sweep("power_busy", ("hybrid", "underlay"), low)
    delivered = targets | sweep("outage", MODES, high)
    for model in ("paper", "exact"):
        rows = np.array([found.get((model, x), (np.nan,) * 3) for x in _TARGETS])
        names = (f"{model}_measured{suffix}" for suffix in ("", "_low", "_high"))
        delivered |= dict(zip(names, rows.T, strict=True))
    return {
        "1_outage_approximation": found["approximation"],
        "2_rate_by_target_low_activity": targets | sweep("rate", MODES, low),
        "3_rate_by_target_high_activity": targets | sweep("rate", MODES, high),
        "4_rate_by_activity": {"activity": np.array(_ACTIVITIES)}
        | sweep("rate", MODES, [(x, target) for x in _ACTIVITIES]),
        "5_power_by_target": targets | {k: v for k, v in powers.items() if "delivered" not in k},
        "6_delivered_outage": delivered,
        "7_detector_roc": found["roc"],
        "8_burst_length": found["bursts"]
        | bursts.measured_columns({run: found["bursts", run] for run in burst_runs}),
    }
