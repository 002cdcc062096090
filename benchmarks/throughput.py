"""Full load: the whole pipeline from a cached file, every sample through covariance and beam."""

import os
import subprocess
import sys
import threading
from functools import partial
from pathlib import Path

import numba
import numpy as np

from benchmarks.common import air_settings, opened, timed, verdict, write_air
from sdr_cr.dsp.simd.lanes import WIDTH
from sdr_cr.dsp.simd.sweeper import Sweeper
from sdr_cr.frame import FrameLayout
from sdr_cr.receiver.warm_up import warm_up
from sdr_cr.runtime.clock import Clock
from sdr_cr.runtime.pipeline import Pipeline

HERE = Path(__file__).parent
FRAME_SAMPLES = 600_000
FILE_BYTES = 3e9
ROUNDS = 5
AVX512 = WIDTH == 16
# (channels, format) -> the least share of the speed of a pass that only reads the same bytes
TARGET_SHARES = {
    (4, "cf32"): 0.50,
    (4, "ci16"): 0.45 if AVX512 else 0.35,
    (16, "cf32"): 0.30,
    (16, "ci16"): 0.22,
}
# format -> what it is compared with at 4 channels, and the least ratio to that
BASELINES = {"cf32": ("GNU Radio", 10), "ci16": ("NumPy", 6)}


@numba.njit(nogil=True)
def read_all(words):
    total = np.uint64(0)
    for k in range(len(words)):
        total ^= words[k]
    return total


def read_file(path):
    read_all(np.memmap(path, np.uint64, "r").view(np.ndarray))


def product_s(path, values):
    """Time one replay, replans included, and check that it really did the work."""
    beamformed = []
    with opened(path, values) as given:
        layout, info = FrameLayout.of(given.settings), given.source.info
        reference = partial(next, given.references)
        pipeline = Pipeline(given.settings, given.source, Clock(layout), reference, beamforms=True)
        pipeline.hooks.output.append(lambda samples: beamformed.append(len(samples)))
        warm_up(given.settings, layout, info.sample_type)
        elapsed_s = timed(lambda: pipeline.run(threading.Event()))
    counts = pipeline.tally.counts
    assert counts.samples == info.total_samples
    assert sum(beamformed) == counts.frames * (
        layout.usable_samples - layout.pinned_sensing_samples
    )
    assert counts.flags.get("no_pilot", 0) < 0.2 * counts.frames
    return elapsed_s


def baseline_s(python, script, *arguments):
    # These variables slow a current NumPy, which would flatter the product.
    unfair = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "OPENBLAS_NUM_THREADS")
    environment = {key: value for key, value in os.environ.items() if key not in unfair}
    command = [python, HERE / script, *map(str, arguments)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    return float(done.stdout.split()[-1]) if done.returncode == 0 else float("nan")


def measure(folder, channels, kind):
    """Return MS/s per channel of the product, a read-only pass, and at 4 channels the baseline."""
    path = folder / f"load.{kind}"
    # The paper's frame, with no guard, whose samples would be skipped.
    values = air_settings(channels, 6e6, 0.1) | {"frame.guard_s": 0}
    frame_bytes = FRAME_SAMPLES * channels * (8 if kind == "cf32" else 4)
    repeats = max(1, round(FILE_BYTES / frame_bytes / 4))
    write_air(path, values, 4, repeats)
    read_file(path)
    pairs = [(product_s(path, values), timed(partial(read_file, path))) for _ in range(ROUNDS)]
    if channels != 4:
        other_s = float("nan")
    elif kind == "cf32":
        other_s = baseline_s(
            "/usr/bin/python3", "baseline_gnuradio.py", path, channels, FRAME_SAMPLES
        )
    else:
        other_s = baseline_s(sys.executable, "baseline_numpy.py", path, channels)
    path.unlink()
    return 4 * repeats * FRAME_SAMPLES / 1e6 / np.array([*np.median(pairs, axis=0), other_s])


def run(folder):
    print(f"Full load, in MS/s per channel, with vectors of {32 * WIDTH} bits")
    print("  channels  format  sdr-cr  read only  share")
    found = {}
    for channels in (2, 4, 16):
        for kind in BASELINES:
            own, read, _ = found[channels, kind] = measure(folder, channels, kind)
            print(
                f"  {channels:>8}  {kind:>6}  {own:>6.0f}  {read:>9.0f}  {own / read:>5.0%}",
                flush=True,
            )
    results = [verdict("the vector kernel compiles", not Sweeper.vectors_failed)]
    for (channels, kind), least in TARGET_SHARES.items():
        own, read, _ = found[channels, kind]
        text = f"{channels} channels of {kind} at {least:.0%} of reading: {own / read:.1%}"
        results.append(verdict(text, own >= least * read))
    for kind, (name, least) in BASELINES.items():
        own, _, other = found[4, kind]
        seen = "it did not run" if np.isnan(other) else f"{own / other:.1f} times {other:.0f} MS/s"
        text = f"4 channels of {kind} at {least} times {name}: {seen}"
        results.append(verdict(text, own >= least * other))
    return results
