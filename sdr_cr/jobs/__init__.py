"""Independent jobs, run on this machine's cores or on a Dask cluster.

A job is a picklable function of no arguments. It may be run more than once, since a job whose
worker dies is given to another.
"""

from sdr_cr.jobs.job import Lost, Progress, step
from sdr_cr.jobs.running import run_all, run_each

__all__ = ["Lost", "Progress", "run_all", "run_each", "step"]
