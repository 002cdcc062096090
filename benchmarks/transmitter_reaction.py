"""From a primary's onset to a stand-in B210 falling silent, by the stand-in's own record.

The whole loop runs, through the real libuhd and at the shipped settings. Run it with
``python -m benchmarks.transmitter_reaction``.
"""

import tempfile

import numpy as np

from benchmarks.common import verdict
from tests.rigs import Bench
from tests.rigs.loops import Loop, back_off_times_s

ONSETS, REACTION_S = 500, 0.003
CASES = (("one radio", 1e-4), ("shared clock", 1e-4), ("host clocks", 1e-4), ("one radio", 1e-3))


def measure(arrangement, latency_s):
    with tempfile.TemporaryDirectory() as folder, Bench(folder) as bench:
        loop = Loop(bench, arrangement, latency_s=latency_s)
        taken_s, played = back_off_times_s(bench, loop, ONSETS, REACTION_S)
        late_writes = len(loop.sender.events("tx_late"))
    median, high, worst = np.percentile(1e3 * taken_s, [50, 95, 100])
    print(
        f"{arrangement}, {1e3 * latency_s:g} ms latency: median {median:.2f} ms, 95th percentile "
        f"{high:.2f} ms, worst {worst:.2f} ms, over {len(taken_s)} onsets; {late_writes} late "
        f"packets; {len(played.breaches())} emissions out of bounds",
        flush=True,
    )
    return high / 1e3


def run(_):
    high_s, *_ = [measure(*case) for case in CASES]
    return [
        verdict("one radio backs off within 3 ms, at the 95th percentile", high_s <= REACTION_S)
    ]


if __name__ == "__main__":
    run(None)
