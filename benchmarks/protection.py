"""Closed-loop outage over a grid of scenarios, clean and with a real front end's faults."""

import logging
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context

from benchmarks.common import verdict
from sdr_cr.config import load_settings
from sdr_cr.receiver.algorithms import Algorithms
from sdr_cr.simulation.streams import simulate_here

FRAMES = 5000
IMPAIRED = {
    "simulation.noise_colour": 0.6,
    "simulation.dc_db": 10,
    "simulation.floor_spread_db": 10,
}


def outage_of(values):
    logging.disable(logging.WARNING)
    return simulate_here(load_settings(None, values), FRAMES, Algorithms()).estimates()["outage"]


def run(_):
    grid = product((0.005, 0.02, 0.1), (0.3, 0.9), (1, 2, 8), (0.0, 0.9), ({}, IMPAIRED))
    scenarios = []
    for seed, (target, activity, channels, correlation, impairments) in enumerate(grid):
        values = impairments | {
            "primary.outage_target": target,
            "primary.activity": activity,
            "source.channels": channels,
            "primary.correlation": correlation,
            "secondary.correlation": correlation,
            "simulation.seed": seed,
        }
        scenarios.append(values)
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        outages = list(pool.map(outage_of, scenarios))
    ratios, excesses = [], []
    for values, outage in zip(scenarios, outages, strict=True):
        target = values["primary.outage_target"]
        ratios.append(outage.mean / target)
        excesses.append((outage.mean - target) / ((outage.mean - outage.low) / 1.96))
    print(
        f"Outage over its target, in {len(ratios)} scenarios of {FRAMES:,} frames: "
        f"{min(ratios):.2f} to {max(ratios):.2f}, mean {sum(ratios) / len(ratios):.2f}; "
        f"at worst {max(excesses):.1f} standard errors over"
    )
    # Of 72 plans that sit exactly on their targets, one is this far over in one run of twenty.
    return [verdict("never significantly over", max(excesses) < 3.2)]
