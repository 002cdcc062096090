"""How long the command takes to say something."""

import compileall
import os
import resource
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.common import COMMAND, air_settings, timed, verdict, write_air

ROOT = Path(__file__).parent.parent
RELEASE = "32e49fd"  # the commit of version 0.1
FLAGS = ("--rate", "6e6", "--channels", "4", "--jsonl", "-")


def first_decision_s(path):
    """Return the time to the first record of a replay with a survey."""
    started_s = time.perf_counter()
    with subprocess.Popen(
        [COMMAND, "replay", path, *FLAGS], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        assert process.stdout.readline().startswith("{")
        elapsed_s = time.perf_counter() - started_s
        process.communicate()
    return elapsed_s


def check_out_release(tree):
    """Put the release's package into the folder `tree`, and return whether git had it."""
    archive = subprocess.run(
        ["git", "-C", ROOT, "archive", RELEASE, "sdr_cr"], capture_output=True, check=False
    )
    if archive.returncode == 0:
        tree.mkdir()
        subprocess.run(["tar", "-x", "-C", tree], input=archive.stdout, check=True)
    return archive.returncode == 0


def first_replay(tree, path):
    """Return the time that the package in `tree` takes for a replay, and what it said."""
    compileall.compile_dir(tree, quiet=1)  # as pip does
    cache = tree / "cache"
    before, started_s = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-m", "sdr_cr", "replay", path, *FLAGS],
        cwd=tree, env=os.environ | {"NUMBA_CACHE_DIR": str(cache), "PYTHONPATH": str(tree)},
        capture_output=True, text=True, check=True,
    )  # fmt: skip
    elapsed_s = time.perf_counter() - started_s
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    assert any(cache.rglob("*.nbc"))
    cpu_s = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    print(f"  {tree.name}, with an empty cache: {elapsed_s:.1f} s, and {cpu_s:.1f} s of CPU")
    return elapsed_s, done.stderr


def run(folder):
    path = folder / "start.ci16"
    write_air(path, air_settings(4, 6e6, 0.02), 40)
    help_s = statistics.median(
        timed(lambda: subprocess.run([COMMAND, "--help"], capture_output=True, check=True))
        for _ in range(7)
    )
    warm_s = statistics.median(first_decision_s(path) for _ in range(5))
    print(f"Start-up: --help {help_s:.2f} s; a replay's first decision {warm_s:.2f} s")
    today, release = folder / "this tree", folder / RELEASE
    shutil.copytree(ROOT / "sdr_cr", today / "sdr_cr", ignore=shutil.ignore_patterns("__pycache__"))
    cold_s, said = first_replay(today, path)
    results = [
        verdict("--help under 0.4 s", help_s < 0.4),
        verdict("first decision within 2 s", warm_s < 2),
        verdict("a cold compile says so", "Compiling" in said),
    ]
    if not check_out_release(release):
        return [*results, verdict(f"not run: git does not have commit {RELEASE}", False)]
    share = cold_s / first_replay(release, path)[0]
    text = f"a first replay in half the time of commit {RELEASE}: {share:.0%}"
    return [*results, verdict(text, share <= 0.5)]
