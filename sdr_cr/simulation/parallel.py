"""The simulator's way to `sdr_cr.jobs`."""

from sdr_cr.jobs import run_all, step

__all__ = ["run_all", "step"]
