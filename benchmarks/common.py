"""Captures to measure on, and how results are shown."""

import os
import sys
import time
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from sdr_cr.arrays import to_complex64
from sdr_cr.config import load_settings
from sdr_cr.runtime.inputs import capture_input
from sdr_cr.simulation.loop import ClosedLoop
from sdr_cr.sources.files import open_capture

COMMAND = str(Path(sys.executable).with_name("sdr-cr"))
NOISE_DBFS = -40.0


def air_settings(channels, rate_hz, frame_s):
    """The product's defaults, with a window that is pinned so that the pilots stay in place."""
    return {
        "source.channels": channels,
        "source.rate_hz": rate_hz,
        "frame.duration_s": frame_s,
        "sensing.duration_s": min(1500, rate_hz * frame_s / 20) / rate_hz,
        "simulation.noise_dbfs": NOISE_DBFS,
        "sensing.noise_dbfs": NOISE_DBFS,
    }


def write_air(path, values, frames, repeats=1):
    """Write simulated air with a primary and a secondary, as cf32 or ci16 by the file's name."""
    parts = []
    for _ in ClosedLoop(load_settings(None, values), on_samples=parts.append).frames(frames):
        pass
    samples = to_complex64(np.concatenate(parts))
    if path.suffix == ".ci16":
        samples = (samples.view(np.float32) * 32768).round().clip(-32768, 32767).astype(np.int16)
    with path.open("wb") as file:
        for _ in range(repeats):
            file.write(samples.data)
        file.flush()
        os.fsync(file.fileno())  # or the write-back would run during the measurement


@contextmanager
def opened(path, values):
    settings = load_settings(None, values)
    with closing(open_capture([str(path)], settings.source)) as capture:
        yield capture_input(capture, lambda _: settings, as_recorded=False)


def sets(values):
    return [word for key, value in values.items() for word in ("--set", f"{key}={value}")]


def timed(work):
    started_s = time.perf_counter()
    work()
    return time.perf_counter() - started_s


def verdict(text, met):
    print(f"  {'met   ' if met else 'MISSED'} {text}", flush=True)
    return met
