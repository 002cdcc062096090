"""``python -m benchmarks [NAME...]``. The exit status is 1 if a target is missed."""

import importlib
import logging
import os
import sys
import tempfile
from pathlib import Path

NAMES = ("throughput", "latency", "solve", "realtime", "startup")

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does
logging.disable(logging.WARNING)
if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"There is no benchmark {unknown.pop()!r}. Choose from {', '.join(NAMES)}.")
results = []
for name in sys.argv[1:] or NAMES:
    with tempfile.TemporaryDirectory() as folder:
        results += importlib.import_module(f"benchmarks.{name}").run(Path(folder))
sys.exit(0 if all(results) else 1)
