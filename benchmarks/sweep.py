"""What a sweep adds to the time of its runs, and its memory over a thousand of them."""

import contextlib
import resource
import subprocess
import time

import psutil

from benchmarks.common import COMMAND, air_settings, sets, timed, verdict, write_air
from sdr_cr.config import load_settings
from sdr_cr.jobs.local import cores
from sdr_cr.simulation.loop import ClosedLoop

RUNS, FRAMES = 100, 250
ALONE_RUNS = 5  # of them are also timed as commands of their own


def command(*words):
    subprocess.run([COMMAND, *map(str, words)], check=True, capture_output=True)


def children_cpu_s():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def bare_runs(seeds):
    """Run them here, one after another, with nothing left to import or load."""
    for seed in seeds:
        for _ in ClosedLoop(load_settings(None, {"simulation.seed": seed})).frames(FRAMES):
            pass


def speed(folder):
    bare_runs([0])
    command("simulate", "--frames", 1)
    alone_s = timed(
        lambda: [command("simulate", "--frames", FRAMES, "--seed", k) for k in range(ALONE_RUNS)]
    )
    # Half before the sweep and half after, in case the machine's speed drifts.
    started_s = time.process_time()
    bare_s = timed(lambda: bare_runs(range(RUNS // 2)))
    vary, before_s = f"simulation.seed={','.join(map(str, range(RUNS)))}", children_cpu_s()
    sweep_s = timed(lambda: command("sweep", "--vary", vary, "--frames", FRAMES, "--out", folder))
    sweep_cpu_s = children_cpu_s() - before_s
    bare_s += timed(lambda: bare_runs(range(RUNS // 2, RUNS)))
    bare_cpu_s = time.process_time() - started_s
    ratio = sweep_s / (bare_s / cores())
    print(f"{RUNS} simulated runs of {FRAMES:,} frames, on {cores()} cores")
    print(f"  one after another, warm: {bare_s:.1f} s, and {bare_cpu_s:.1f} s of CPU")
    print(
        f"  as commands of their own: {alone_s * RUNS / ALONE_RUNS:.0f} s, from {ALONE_RUNS} timed"
    )
    print(f"  as a sweep: {sweep_s:.1f} s, and {sweep_cpu_s / bare_cpu_s:.2f} times the CPU")
    return verdict(
        f"{ratio:.2f} times the warm runs' time over the cores; target 1.3", ratio <= 1.3
    )


def peak_mib(*words):
    """Return the most memory that the sweep's own process held, and that any worker did."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    own_mib = worker_mib = 0.0
    with psutil.Popen([COMMAND, "sweep", *map(str, words)], **quiet) as process:
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                own_mib = max(own_mib, process.memory_info().rss / 2**20)
                for worker in process.children():
                    worker_mib = max(worker_mib, worker.memory_info().rss / 2**20)
            time.sleep(0.05)
    assert process.returncode == 0
    return own_mib, worker_mib


def memory(folder, kind, words):
    found = []
    for runs in (100, 1000):
        vary = f"primary.snr_db={','.join(f'{10 + k / runs:g}' for k in range(runs))}"
        found.append(peak_mib(*words, "--vary", vary, "--out", folder / f"{kind}{runs}"))
        print(f"{runs:>5,} {kind} runs: {found[-1][0]:.0f} MiB, and {found[-1][1]:.0f} in a worker")
    flat = all(long < 1.05 * short for short, long in zip(*found, strict=True))
    return verdict("ten times the runs, in the same memory", flat)


def run(folder):
    values, capture = air_settings(4, 1e6, 0.005), folder / "air.cf32"
    write_air(capture, values, 20)
    command("replay", capture, *sets(values))  # so that no worker has to compile
    return [
        speed(folder / "speed"),
        memory(folder, "replayed", [capture, *sets(values)]),
        memory(folder, "simulated", ["--frames", 5]),
    ]
