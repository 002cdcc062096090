"""Helpers that tests of every layer share."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
COMMAND = [str(Path(sys.executable).with_name("sdr-cr"))]

# The paper's Table I.
PAPER = {
    "source.rate_hz": 6e6,
    "source.channels": 4,
    "frame.duration_s": 0.1,
    "frame.guard_s": 0.0,
    "pilot.samples": 0,
    "sensing.antennas": [0],
    "sensing.snr_db": 7.0,
    "sensing.noise_uncertainty_db": 0.0,
    "beam.interference": "average",
}


def shared(relative):
    """A file in ../shared, or a skip."""
    path = SHARED / relative
    if not path.exists():
        pytest.skip(f"needs ../shared/{relative}")
    return path


def reference_values():
    return json.loads(shared("reference/values.json").read_text())


def sets(values):
    """`--set` arguments for a dict of settings."""
    return [x for key, value in values.items() for x in ("--set", f"{key}={json.dumps(value)}")]


def cli(*arguments, status=0, **options):
    """Run the installed command to its end, and check its exit status."""
    options.setdefault("text", True)
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, timeout=240, **options
    )
    assert "Traceback" not in str(done.stderr), done.stderr
    assert done.returncode == status, done.stderr
    return done


def records(text):
    """Parse a log, as strict JSON."""
    return [json.loads(line, parse_constant=pytest.fail) for line in text.splitlines()]


def free_endpoint():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def gaussian(rng, *shape):
    """Circular complex Gaussian samples of unit power."""
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)
