"""What the checks for narrow signals and clipping cost, as a share of the whole pipeline's time."""

import threading
import time
from functools import partial

import numpy as np

from benchmarks.common import opened, verdict
from sdr_cr.frame import FrameLayout
from sdr_cr.receiver.sensor import Sensor
from sdr_cr.receiver.warm_up import warm_up
from sdr_cr.runtime.clock import Clock
from sdr_cr.runtime.pipeline import Pipeline

RATE_HZ = 1e7
VALUES = 48_000_000
FRAMES = 1200
# Channels, samples in a frame, and whether all of it is sensed.
CASES = [
    (4, 10_000, False),
    (1, 1000, True),
    (1, 10_000, True),
    (4, 10_000, True),
    (4, 50_000, True),
]


class NoExcerpt:
    piled_up = False

    def start(self, expected_samples):
        pass

    def add(self, samples, last):
        pass


class NoCheck:
    def finds(self, excerpt, dc, floors, level):
        return False

    def learn(self):
        pass


def frame_times_s(path, channels, frame_samples, listen):
    """Return a frame's time with the checks and without, as they alternate within one replay."""
    values = {
        "source.rate_hz": RATE_HZ,
        "source.channels": channels,
        "frame.duration_s": frame_samples / RATE_HZ,
        "frame.listen": listen,
        "sensing.noise_dbfs": -47.3,
        "design.replan": False,
    }
    stamps, start, real = [], Sensor.start, {}

    def alternate(sensor):
        checks = real.setdefault(sensor, (sensor._excerpt, sensor._narrow))
        sensor._excerpt, sensor._narrow = (NoExcerpt(), NoCheck()) if len(stamps) % 2 else checks
        stamps.append(time.thread_time())
        start(sensor)

    with opened(path, values) as given:
        layout = FrameLayout.of(given.settings)
        warm_up(given.settings, layout, given.source.info.sample_type)
        Sensor.start = alternate
        try:
            reference = partial(next, given.references)
            pipeline = Pipeline(given.settings, given.source, Clock(layout), reference)
            pipeline.run(threading.Event(), FRAMES)
        finally:
            Sensor.start = start
    # An idle frame is the dearest: a busy one needs no spectrum.
    assert pipeline.tally.counts.idle > 0.9 * pipeline.tally.counts.frames
    times_s = np.diff(stamps)
    return np.median(times_s[::2]), np.median(times_s[1::2])


def run(folder):
    path = folder / "noise.ci16"
    (100 * np.random.default_rng(0).standard_normal(VALUES, np.float32)).round().astype(
        "<i2"
    ).tofile(path)
    print("The checks of the sensing window, on ci16 noise")
    print("  channels    frame  sensed   with, us  without, us  cost")
    costs = []
    for channels, frame_samples, listen in CASES:
        with_s, without_s = frame_times_s(path, channels, frame_samples, listen)
        costs.append(1 - without_s / with_s)
        print(
            f"  {channels:>8}  {frame_samples:>7}  {'all' if listen else 'window':>6}  "
            f"{1e6 * with_s:>9.1f}  {1e6 * without_s:>11.1f}  {costs[-1]:>4.0%}",
            flush=True,
        )
    path.unlink()
    return [verdict("the checks cost under 10 % of the throughput", max(costs) < 0.1)]
