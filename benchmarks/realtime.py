"""Paced runs, with replanning on, a log, and a subscriber in another process."""

import dataclasses
import shutil
import subprocess
import sys
import time

from benchmarks.common import COMMAND, air_settings, opened, sets, verdict, write_air
from sdr_cr import Decision, Status, subscribe
from sdr_cr.runtime.options import RunOptions
from sdr_cr.runtime.session import Session
from sdr_cr.sources.base import Block
from tests.support import free_endpoint

LOOP_FRAMES = 100
LOADS = ((25e6, 0.01, 20), (6e6, 0.001, 10))  # the rate in Hz, then the frame and the run in s
MOST_LATE = 0.005  # or twice an empty loop's share, if that is more


class Ring:
    """A capture's samples from memory, round and round, as a driver's buffers come."""

    def __init__(self, capture):
        self.info = dataclasses.replace(capture.info, total_samples=None)
        self._samples, self._position = capture.peek(0, capture.info.total_samples).copy(), 0

    def read(self, wanted_samples):
        samples = self._samples[self._position % len(self._samples) :][:wanted_samples]
        self._position += len(samples)
        return Block(samples)

    def skip(self, count):
        self._position += count


def run_ring(path, endpoint, log, frames, channels, rate_hz, frame_s):
    with opened(path, air_settings(int(channels), float(rate_hz), float(frame_s))) as given:
        options = RunOptions(
            realtime=True, frames=int(frames), publish=endpoint, wait_for_subscriber=True, jsonl=log
        )
        Session(dataclasses.replace(given, source=Ring(given.source), files=()), options).run()


def paced(folder, rate_hz, frame_s, duration_s, channels=4, from_file=False):
    """Return the last status, the share of late decisions, and the frames asked for."""
    path, values = folder / "paced.ci16", air_settings(channels, rate_hz, frame_s)
    frames, log = round(duration_s / frame_s), folder / "paced.jsonl"
    write_air(path, values, LOOP_FRAMES, -(-frames // LOOP_FRAMES) if from_file else 1)
    endpoint = free_endpoint()
    command = [sys.executable, "-m", __name__, path, endpoint, log]
    command += map(str, (frames, channels, rate_hz, frame_s))
    if from_file:
        command = [
            COMMAND, "replay", path, "--realtime", "--publish", endpoint, "--wait-for-subscriber",
            "--jsonl", log, *sets(values),
        ]  # fmt: skip
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL):
        messages = list(subscribe(endpoint, ("decision", "status"), timeout_s=60))
    origin = f"a file of {path.stat().st_size / 1e9:.0f} GB" if from_file else "memory"
    path.unlink()
    status = [x for x in messages if isinstance(x, Status)][-1]
    decisions = [x for x in messages if isinstance(x, Decision)]
    timing = status.timing
    late = sum("late" in x.flags for x in decisions) / len(decisions)
    print(
        f"  {channels} x {rate_hz / 1e6:g} MS/s from {origin}, {1e3 * frame_s:g} ms frames, "
        f"{duration_s:g} s: {len(decisions):,} decisions, {timing.dropped_frames:,} dropped, "
        f"{late:.2%} late; median {1e6 * timing.latency_p50_s:.0f} us, 99th "
        f"{1e6 * timing.latency_p99_s:.0f} us, worst {1e3 * timing.latency_max_s:.1f} ms; margin "
        f"{timing.realtime_margin:.1f}",
        flush=True,
    )
    return status, late, frames


def machine_lateness(frame_s, duration_s):
    """The share of its deadlines that a loop with no work at all misses by 2 ms.

    Like a paced run, it stays awake for the last 5 ms before each.
    """
    started_s, late, count = time.perf_counter(), 0, round(duration_s / frame_s)
    for frame in range(1, count + 1):
        due_s = started_s + frame_s * frame
        if (spare_s := due_s - time.perf_counter() - 0.005) > 0:
            time.sleep(spare_s)
        while time.perf_counter() < due_s:
            pass
        late += time.perf_counter() > due_s + 0.002
    return late / count


def run(folder):
    print("Real time, with a 2 ms budget; latency counts from when the sample was due")
    results = []
    for rate_hz, frame_s, duration_s in LOADS:
        empty = machine_lateness(frame_s, duration_s)
        print(f"  an empty loop, {1e3 * frame_s:g} ms frames, {duration_s:g} s: {empty:.2%} late")
        most_late = max(MOST_LATE, 2 * empty)
        for from_file in (False, True):
            needed_bytes = 17 * rate_hz * duration_s
            if from_file and shutil.disk_usage(folder).free < needed_bytes:
                results.append(
                    verdict(f"not run: needs {needed_bytes / 1e9:.0f} GB of disk", False)
                )
                continue
            status, late, frames = paced(folder, rate_hz, frame_s, duration_s, from_file=from_file)
            whole = status.counts.frames == frames and not status.counts.gaps
            text = f"no sample lost, and at most {most_late:.2%} of decisions late"
            results.append(verdict(text, whole and late <= most_late))
    status, _, frames = paced(folder, 100e6, 0.00002, 2, channels=2, from_file=True)
    dropped, worst_s = status.timing.dropped_frames, status.timing.latency_max_s
    whole = dropped > 0 and status.counts.frames + dropped == frames
    return [
        *results,
        verdict("overload drops whole frames, with bounded delay", whole and worst_s < 0.2),
    ]


if __name__ == "__main__":
    run_ring(*sys.argv[1:])
