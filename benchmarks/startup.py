"""How long the command takes to say something."""

import os
import statistics
import subprocess
import time

from benchmarks.common import COMMAND, air_settings, timed, verdict, write_air


def first_decision(path, environment=None):
    """Return the time to the first record of a replay with a survey, and what it said."""
    command = [COMMAND, "replay", path, "--rate", "6e6", "--channels", "4", "--jsonl", "-"]
    started_s = time.perf_counter()
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, env=environment
    ) as process:
        assert process.stdout.readline().startswith("{")
        elapsed_s = time.perf_counter() - started_s
        return elapsed_s, process.communicate()[1]


def run(folder):
    path = folder / "start.ci16"
    write_air(path, air_settings(4, 6e6, 0.02), 40)
    help_s = statistics.median(
        timed(lambda: subprocess.run([COMMAND, "--help"], capture_output=True, check=True))
        for _ in range(7)
    )
    warm_s = statistics.median(first_decision(path)[0] for _ in range(5))
    cold_s, said = first_decision(path, os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")})
    print(
        f"Start-up: --help {help_s:.2f} s; first decision {warm_s:.2f} s warm, {cold_s:.0f} s cold"
    )
    return [
        verdict("--help under 0.4 s", help_s < 0.4),
        verdict("first decision within 2 s", warm_s < 2),
        verdict("a cold compile says so", "Compiling" in said),
    ]
