"""Time and private memory as a capture grows tenfold, up to a million frames."""

import time

import numpy as np

from benchmarks.common import verdict
from tests.memory import private_memory_mib

FRAME_SAMPLES = 64


def run(folder):
    noise = np.random.default_rng(0).normal(0, 100, (10_000, FRAME_SAMPLES, 2))
    noise[::4] *= 10
    path, found = folder / "long.ci16", []
    flags = ("--rate", 1000 * FRAME_SAMPLES, "--listen", "--set", "frame.duration_s=1ms")
    for repeats in (10, 100):
        path.write_bytes(noise.astype(np.int16).tobytes() * repeats)
        started_s = time.perf_counter()
        sizes, _ = private_memory_mib("replay", path, *flags, "--jsonl", "/dev/null")
        found.append((time.perf_counter() - started_s, max(sizes)))
        print(
            f"{10_000 * repeats:>9,} frames: {found[-1][0]:.1f} s, {found[-1][1]:.0f} MiB private"
        )
    (short_s, short_mib), (long_s, long_mib) = found
    return [
        verdict(
            "about ten times the time, in the same memory",
            long_s < 12 * short_s and long_mib < 1.05 * short_mib,
        )
    ]
