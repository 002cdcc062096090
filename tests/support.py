"""Helpers that tests of every layer share."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from itertools import cycle, islice
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
COMMAND = [str(Path(sys.executable).with_name("sdr-cr"))]
# When a test that computes for two minutes counts as hung. Some machines are three times slower.
LONG_TEST_S = 900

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
    options.setdefault("timeout", 240)
    done = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, **options)
    assert "Traceback" not in str(done.stderr), done.stderr
    assert done.returncode == status, done.stderr
    return done


def records(text):
    """Parse a log, as strict JSON."""
    return [json.loads(line, parse_constant=pytest.fail) for line in text.splitlines()]


def _own_ports():
    """Ports that no other test is given, and that the system hands to no socket meanwhile."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    ports = range(20_000, 32_768)[worker :: int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1))]
    # Two test runs on one machine start at different places.
    return islice(cycle(ports), os.getpid() * 101 % len(ports), None)


_PORTS = _own_ports()


def free_endpoint():
    for port in islice(_PORTS, 1000):
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return f"tcp://127.0.0.1:{port}"
    raise OSError("No port on 127.0.0.1 can be bound. Is the loopback interface up?")


def gaussian(rng, *shape):
    """Circular complex Gaussian samples of unit power."""
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def exponential(size, correlation):
    return correlation ** np.abs(np.arange(size)[:, None] - np.arange(size))


def random_covariance(rng, size):
    """Hermitian, positive definite, with a mean diagonal of 1."""
    root = gaussian(rng, size, size + 1)
    matrix = root @ root.conj().T
    return matrix * size / matrix.trace().real


def draw_channels(rng, covariance, count):
    values, vectors = np.linalg.eigh(covariance)
    return gaussian(rng, count, len(values)) @ (vectors * np.sqrt(np.maximum(values, 0))).T


def without_occasion(record):
    return {key: value for key, value in record.items() if key not in ("run_id", "timing")}


@contextmanager
def started(*arguments, command=COMMAND, **options):
    """A command in the background, killed on the way out."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    with subprocess.Popen([*command, *map(str, arguments)], **options) as process:
        try:
            yield process
        except AssertionError as error:
            if process.poll() is not None:
                error.add_note(f"{process.args} had ended with the status {process.returncode}.")
            raise
        finally:
            process.kill()


def wait_until(condition, timeout_s=90):
    end_s = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < end_s, "it never happened"
        time.sleep(0.02)
    return result


def has_lines(path, count):
    return lambda: path.exists() and path.read_bytes().count(b"\n") >= count
