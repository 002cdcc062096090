"""The numbers behind `evaluate`'s figure of outage and rate against the length of a burst."""

import numpy as np

from sdr_cr.arrays import Real
from sdr_cr.config import Settings, override
from sdr_cr.frame import FrameLayout
from sdr_cr.receiver.scenario import scenario_of
from sdr_cr.simulation.loop import ClosedLoop
from sdr_cr.simulation.score import Estimate
from sdr_cr.theory.design import make_plan, plan_for_bursts

DESIGNS = ("paper", "exact", "exact_cut", "underlay")
MEASURED_DESIGNS = DESIGNS[:3]
# Mean lengths of a burst, in frames. Longer ones would need long runs to be measured.
_LENGTHS = (0.05, 0.1, 0.25, 0.5, 1, 2, 5, 10, 20, 50)
MEASURED_LENGTHS = (0.25, 1, 5)
_MEASURES = ("outage", "rate")
_FRAMES = 2000
# A primary that switches in mid-frame needs every sample simulated, so the rate is lowered until a
# frame has this many, or this many pilots' worth. The curves are worked out at the same rate.
# With fewer, the reaction time would shorten the watch's tiles, and it would miss more primaries.
_FRAME_SAMPLES, _FRAME_PILOTS = 20_480, 16
_REACTION_FRAMES = 0.05  # where the settings promise none: 1 ms of the default frame

Measured = dict[str, Estimate | None]


def _settings(settings: Settings, design: str, length: float) -> Settings:
    layout, frame_s = FrameLayout.of(settings), settings.frame.duration_s
    samples = max(_FRAME_SAMPLES, _FRAME_PILOTS * len(layout.pilot))
    reaction_s = settings.transmitter.reaction_s or _REACTION_FRAMES * frame_s
    changes = {
        "source.rate_hz": min(layout.rate_hz, samples / frame_s),
        "sensing.duration_s": None,
        "simulation.trace": None,
        "primary.mean_on_s": length * frame_s,
        "design.model": "paper" if design == "paper" else "exact",
        "design.mode": "underlay" if design == "underlay" else "hybrid",
        "transmitter.reaction_s": reaction_s if design == "exact_cut" else None,
    }
    return override(settings, changes)


def planned_columns(settings: Settings) -> dict[str, Real]:
    """Return what each design is expected to deliver, by the mean length of a burst."""
    columns = {"mean_on_s": np.array(_LENGTHS) * settings.frame.duration_s}
    for design in DESIGNS:
        scenarios = [scenario_of(_settings(settings, design, length)) for length in _LENGTHS]
        first_plan = make_plan(scenarios[0])  # which does not depend on the bursts
        plans = [plan_for_bursts(scenario, first_plan) for scenario in scenarios]
        for name in _MEASURES:
            columns[f"{design}_{name}"] = np.array([getattr(plan, name) for plan in plans])
    return columns | {"outage_target": np.full(len(_LENGTHS), settings.primary.outage_target)}


def measure(settings: Settings, design: str, length: float) -> Measured:
    """Run one design in closed loop, under bursts of `length` frames on average."""
    loop = ClosedLoop(_settings(settings, design, length))
    for _ in loop.frames(_FRAMES):
        pass
    return loop.score.estimates()


def measured_columns(runs: dict[tuple[str, float], Measured]) -> dict[str, Real]:
    """Return the runs' means and intervals, in the rows of `planned_columns`."""
    columns: dict[str, Real] = {}
    for design in MEASURED_DESIGNS:
        for name in _MEASURES:
            rows = [runs.get((design, x), {}).get(name) or (np.nan,) * 3 for x in _LENGTHS]
            names = (f"{design}_{name}_measured{suffix}" for suffix in ("", "_low", "_high"))
            columns |= dict(zip(names, np.array(rows).T, strict=True))
    return columns
