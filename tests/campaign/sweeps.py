"""Captures to sweep, and ways to run a sweep and read its table."""

import csv
from ctypes import c_int64
from functools import partial

import numpy as np

from sdr_cr.cli import _build_app
from sdr_cr.jobs.job import run_counting
from tests.support import gaussian

FRAME_SAMPLES = 500
# A pinned noise level, 20 dB under the bursts, so that the right shares are known.
FLAGS = (
    "--rate", "1e6", "--listen",
    "--set", "frame.duration_s=0.5ms", "--set", "sensing.noise_dbfs=-40",
)  # fmt: skip


def write_capture(path, busy_frames, frames=40):
    samples = 0.01 * gaussian(np.random.default_rng(0), frames, FRAME_SAMPLES)
    samples[:busy_frames] *= 10
    samples.astype(np.complex64).tofile(path)
    return path


def read_rows(folder):
    with (folder / "results.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def sweep(out, *arguments, workers=False):
    """Run the command here, and return its rows. Run as a job, it starts no workers of its own."""
    words = ["sweep", "--out", *map(str, (out, *arguments))]
    command = partial(_build_app(), words, standalone_mode=False)
    if workers:
        command()
    else:
        run_counting(command, c_int64())
    return read_rows(out)
