"""``python -m benchmarks [NAME...]``. The exit status is 1 if a target is missed."""

import importlib
import logging
import os
import sys
import tempfile
import time
from pathlib import Path

NAMES = (
    "throughput", "latency", "realtime", "stream", "solve", "startup", "scale", "protection",
    "sweep", "transmitter_reaction", "subbands", "subband_speed", "checks", "traffic", "links",
)  # fmt: skip


def ticks():
    """Linux's CPU times; the last is what a virtual machine's host took away."""
    path = Path("/proc/stat")
    return list(map(int, path.read_text().split()[1:9])) if path.exists() else []


os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does
logging.disable(logging.WARNING)
if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"There is no benchmark {unknown.pop()!r}. Choose from {', '.join(NAMES)}.")
results = []
for name in sys.argv[1:] or NAMES:
    before, started_s = ticks(), time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        results += importlib.import_module(f"benchmarks.{name}").run(Path(folder))
    spent = [now - then for now, then in zip(ticks(), before, strict=True)]
    held = f"; a hypervisor held the cores for {spent[-1] / sum(spent):.1%} of it" if spent else ""
    print(f"  ({name} took {time.perf_counter() - started_s:.0f} s{held})")
sys.exit(0 if all(results) else 1)
