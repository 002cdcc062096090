"""From an onset's quiet sample to silence in a stand-in radio's own record.

A script plays the run and publishes each onset at its quiet sample, so this is the transmitter's
share of a reaction alone. Run it with ``python -m benchmarks.transmitter_reaction``.
"""

import tempfile

import numpy as np

from tests.rigs import Bench
from tests.rigs.test_transmitters import ONSET_SHARE, play

FRAMES, FRAME_S, RATE_HZ = 1000, 0.02, 4e6
CASES = (("b210", 0.003), ("bladerf", 0.005))


def measure(kind, reaction_s):
    settings = {
        "source.rate_hz": RATE_HZ,
        "frame.duration_s": FRAME_S,
        "transmitter.reaction_s": reaction_s,
    }
    with tempfile.TemporaryDirectory() as folder, Bench(folder) as bench:
        radio = bench.radio(kind)
        frames, _, ends, powers, _ = play(bench, radio, settings, [1.0] * FRAMES)
        late_writes = len(radio.events("tx_late"))
    bursts = [frames == frame for frame in np.unique(frames)]
    reactions_ms = [1e3 * FRAME_S * (ends[burst].max() - ONSET_SHARE) for burst in bursts]
    bold = sum(powers[burst].max() > 0.5 for burst in bursts)
    median, high, worst = np.percentile(reactions_ms, [50, 95, 100])
    print(
        f"{kind}, promising {1e3 * reaction_s:g} ms: median {median:.2f} ms, 95th percentile "
        f"{high:.2f} ms, worst {worst:.2f} ms; {bold} of {FRAMES} frames at full power; "
        f"{late_writes} late writes"
    )


def run(_):
    """These figures have no target, so there is no verdict."""
    for case in CASES:
        measure(*case)
    return []


if __name__ == "__main__":
    run(None)
