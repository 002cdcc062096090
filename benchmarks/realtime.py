"""Paced runs of the installed command, with replanning on and a subscriber attached."""

import socket
import subprocess
import time

from benchmarks.common import COMMAND, air_settings, sets, verdict, write_air
from sdr_cr import Decision, Status, subscribe

LOOP_FRAMES = 100


def paced(folder, rate_hz, frame_s, duration_s, channels=4):
    """Return the last status, the share of late decisions, and the frames asked for."""
    path, values = folder / "paced.ci16", air_settings(channels, rate_hz, frame_s)
    frames = round(duration_s / frame_s)
    write_air(path, values, LOOP_FRAMES, -(-frames // LOOP_FRAMES))
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        endpoint = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    command = [
        COMMAND, "replay", path, "--realtime", "--publish", endpoint, "--wait-for-subscriber",
        "--jsonl", folder / "paced.jsonl", *sets(values),
    ]  # fmt: skip
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL):
        messages = list(subscribe(endpoint, ("decision", "status"), timeout_s=60))
    path.unlink()
    status = [x for x in messages if isinstance(x, Status)][-1]
    decisions = [x for x in messages if isinstance(x, Decision)]
    timing = status.timing
    late = sum("late" in x.flags for x in decisions) / len(decisions)
    print(
        f"  {channels} x {rate_hz / 1e6:g} MS/s, {1e3 * frame_s:g} ms frames, {duration_s:g} s: "
        f"{len(decisions):,} decisions, {timing.dropped_frames:,} dropped, {late:.2%} late; median "
        f"{1e6 * timing.latency_p50_s:.0f} us, 99th {1e6 * timing.latency_p99_s:.0f} us, worst "
        f"{1e3 * timing.latency_max_s:.1f} ms; margin {timing.realtime_margin:.1f}",
        flush=True,
    )
    return status, late, frames


def machine_lateness(duration_s):
    """The share of 10 ms deadlines that a loop with no work at all misses by 2 ms."""
    started_s, late, count = time.perf_counter(), 0, round(duration_s / 0.01)
    for frame in range(1, count + 1):
        due_s = started_s + 0.01 * frame
        time.sleep(max(due_s - time.perf_counter() - 0.005, 0))
        while time.perf_counter() < due_s:
            pass
        late += time.perf_counter() > due_s + 0.002
    return late / count


def run(folder):
    print("Real time, with a 2 ms budget; latency counts from when the sample was due")
    results = []
    for rate_hz, frame_s, duration_s in ((25e6, 0.01, 60), (6e6, 0.001, 20)):
        status, late, frames = paced(folder, rate_hz, frame_s, duration_s)
        whole = status.counts.frames == frames and not status.counts.gaps
        results.append(
            verdict("no sample lost, under 0.5 % of decisions late", whole and late < 0.005)
        )
    print(f"  an empty loop, paced the same way for 30 s: {machine_lateness(30):.2%} late")
    status, _, frames = paced(folder, 100e6, 0.00002, 2, channels=2)
    dropped, worst_s = status.timing.dropped_frames, status.timing.latency_max_s
    whole = dropped > 0 and status.counts.frames + dropped == frames
    return [
        *results,
        verdict("overload drops whole frames, with bounded delay", whole and worst_s < 0.2),
    ]
