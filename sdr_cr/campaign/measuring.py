"""One run, replayed or simulated as its own command would, and summed up in a few numbers."""

import gc
import logging
import os
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from sdr_cr.campaign.grid import Run
from sdr_cr.campaign.outcome import Measures
from sdr_cr.config import Settings
from sdr_cr.errors import InputError, RunError
from sdr_cr.receiver.scenario import scenario_of
from sdr_cr.runtime.inputs import capture_input
from sdr_cr.runtime.options import RunOptions
from sdr_cr.runtime.session import Session
from sdr_cr.simulation.streams import simulate_here
from sdr_cr.simulation.timing import with_traced_traffic
from sdr_cr.sources.base import Capture
from sdr_cr.sources.files import open_capture
from sdr_cr.theory.design import make_plan, plan_for_bursts, plan_warning

SIMULATED_FRAMES = 10_000  # as `sdr-cr simulate` runs
# A full collection takes about 50 ms among these libraries, which this keeps to a few percent.
_COLLECT_PERIOD_S = 2.0
_COLLECT_PERIOD_RUNS = 20  # or very short runs would pile up megabytes between collections

_log = logging.getLogger(__name__)
_collected_s, _uncollected_runs = time.monotonic(), 0


def open_run_capture(run: Run, name: str) -> Capture:
    if os.path.exists(name) and not (os.path.isfile(name) or os.path.isdir(name)):
        raise InputError(f"{name} is a pipe or a device, and can be read only once. Name a file.")
    return open_capture([name], run.settings(Settings()).source, strict=run.strict)


def replayed(run: Run, capture: Capture) -> Measures:
    given = capture_input(capture, run.settings, as_recorded=not run.survey)
    session = Session(given, RunOptions(frames=run.frames, code=run.code))
    status = session.run()
    if session.failures:
        raise RunError(" ".join(session.failures))
    counts = status.counts
    occupancy = {"busy": counts.busy, "idle": counts.idle, "unknown": counts.unknown}
    return _shares(occupancy, counts.frames) | {
        "mean_power_scale": counts.mean_power_scale,
        "outage_target": status.outage_target,
        "predicted_outage": status.plan.outage,
        "delivered_outage": status.delivered_outage,
        "expected_rate": counts.mean_rate,
    }


def simulated(run: Run) -> Measures:
    settings, frames = run.settings(Settings()), run.frames or SIMULATED_FRAMES
    algorithms = run.code.load()
    scenario = scenario_of(with_traced_traffic(settings), algorithms.detector)
    plan = plan_for_bursts(scenario, make_plan(scenario))
    if warning := plan_warning(scenario, plan):
        _log.warning("%s", warning)
    score = simulate_here(settings, frames, algorithms)
    measures = _shares(score.occupancy, frames) | {
        "mean_power_scale": score.power_sum / frames,
        "outage_target": settings.primary.outage_target,
        "predicted_outage": plan.outage,
    }
    for name, found in score.estimates().items():
        if found is not None:
            measures |= {name: found.mean, f"{name}_low": found.low, f"{name}_high": found.high}
    return measures


def _shares(occupancy: Mapping[str, int], frames: int) -> Measures:
    names = ("busy", "idle", "unknown")
    return {"frames": frames, **{f"{name}_share": occupancy[name] / frames for name in names}}


@contextmanager
def tidying_up() -> Iterator[None]:
    """Free what a run leaves behind, which holds cycles, and undo its tuning of the interpreter.

    A session hides itself from the collector, so a worker would keep every one that it ever ran.
    """
    global _collected_s, _uncollected_runs
    threshold, interval_s = gc.get_threshold(), sys.getswitchinterval()
    try:
        yield
    finally:
        gc.unfreeze()
        gc.set_threshold(*threshold)
        sys.setswitchinterval(interval_s)
        _uncollected_runs += 1
        overdue = time.monotonic() - _collected_s > _COLLECT_PERIOD_S
        if overdue or _uncollected_runs >= _COLLECT_PERIOD_RUNS:
            gc.collect()
            _collected_s, _uncollected_runs = time.monotonic(), 0
        else:
            gc.collect(1)  # only what is young, which is cheap
