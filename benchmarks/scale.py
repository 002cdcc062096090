"""Time and memory as a capture grows tenfold, up to a million frames."""

import time

import numpy as np

from benchmarks.common import verdict
from tests.memory import memory_of

FRAME_SAMPLES = 64


def run(folder):
    noise = np.random.default_rng(0).normal(0, 100, (10_000, FRAME_SAMPLES, 2))
    noise[::4] *= 10
    path, found = folder / "long.ci16", []
    flags = ("--rate", 1000 * FRAME_SAMPLES, "--listen", "--set", "frame.duration_s=1ms")
    for repeats in (10, 100):
        path.write_bytes(noise.astype(np.int16).tobytes() * repeats)
        started_s = time.perf_counter()
        memory, _ = memory_of("replay", path, *flags, "--jsonl", "/dev/null")
        took_s = time.perf_counter() - started_s
        found.append((took_s, memory))
        print(
            f"{10_000 * repeats:>9,} frames: {took_s:.1f} s, {memory.held_mib:.0f} MiB private,"
            f" {memory.peak_mib:.0f} MiB resident at the peak"
        )
    (short_s, short), (long_s, long) = found
    flat = long.held_mib < 1.05 * short.held_mib and long.peak_mib < 1.05 * short.peak_mib
    return [verdict("about ten times the time, in the same memory", long_s < 12 * short_s and flat)]
