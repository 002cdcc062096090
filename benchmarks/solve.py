"""One beamformer solve against SciPy's BFGS on the same objective, and one replan."""

import math
import time
from functools import partial

import numpy as np
from scipy import optimize, special

from benchmarks.common import timed, verdict
from sdr_cr.config import load_settings
from sdr_cr.receiver.operating_point import OperatingPoint
from sdr_cr.receiver.scenario import scenario_of
from sdr_cr.simulation.evaluation import PAPER_SETTINGS
from sdr_cr.theory.beamformer import best_beam
from sdr_cr.theory.design import make_plan

DRAWS, REPEATS = 100, 200


def rate(weights, channel, r_ps, presence):
    """Lemma 2, from SciPy's functions alone."""
    norm = np.vdot(weights, weights).real
    signal = abs(np.vdot(weights, channel)) ** 2 / norm
    leak = np.vdot(weights, r_ps @ weights).real / norm
    high, low = (math.exp(x) * special.exp1(x) for x in ((1 + signal) / leak, 1 / leak))
    return (math.log1p(signal) + presence * (high - low)) / math.log(2)


def solves():
    random = np.random.default_rng(0)
    r_ps = scenario_of(load_settings()).r_ps
    values, vectors = np.linalg.eigh(r_ps)
    vectors, weights = np.ascontiguousarray(vectors), np.empty(4, complex)
    own_s, bfgs_s, gains = [], [], []
    for _ in range(DRAWS):
        channel = np.linalg.cholesky(r_ps) @ random.standard_normal(8).view(complex) * 0.3
        presence = random.random()
        best_beam(values, vectors, channel, presence, weights)
        started_s = time.perf_counter()
        for _ in range(REPEATS):
            best_beam(values, vectors, channel, presence, weights)
        own_s.append((time.perf_counter() - started_s) / REPEATS)

        def loss(x, channel=channel, presence=presence):
            return -rate(x.view(complex), channel, r_ps, presence)

        started_s = time.perf_counter()
        result = optimize.minimize(
            loss, channel.view(float) / np.linalg.norm(channel), method="BFGS"
        )
        bfgs_s.append(time.perf_counter() - started_s)
        gains.append(rate(weights, channel, r_ps, presence) + result.fun)
    return np.median(own_s), np.median(bfgs_s), min(gains)


def run(_):
    own_s, bfgs_s, worst = solves()
    print(
        f"One solve: {1e6 * own_s:.2f} us; BFGS {1e6 * bfgs_s:.0f} us; ratio {bfgs_s / own_s:.0f}"
    )
    print(f"  worst rate against BFGS's, in {DRAWS} draws: {worst:+.1e} bit/s/Hz")
    results = [
        verdict("300 times faster, with no lower rate", bfgs_s > 300 * own_s and worst > -1e-9)
    ]
    cases = {
        "defaults": {},
        "the paper's scenario": PAPER_SETTINGS,
        "the paper's model": PAPER_SETTINGS | {"design.model": "paper"},
        "16 channels": {"source.channels": 16},
        "eigenvalue detector": {"sensing.detector": "eigenvalue"},
        "interweave": {"design.mode": "interweave"},
        "pinned detection": {"sensing.detection": 0.99},
    }
    print("One replan, from new primary statistics")
    slowest_s = 0
    for name, values in cases.items():
        settings = load_settings(None, values)
        times_s = [
            timed(partial(OperatingPoint, scenario_of(settings), None, make_plan)) for _ in range(6)
        ]
        print(f"  {name:<22}{1e3 * np.median(times_s):>5.0f} ms")
        slowest_s = max(slowest_s, np.median(times_s))
    return [*results, verdict("under 100 ms", slowest_s < 0.1)]
