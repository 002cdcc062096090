"""The choice of where jobs run."""

from collections.abc import Generator, Iterable
from contextlib import closing

from sdr_cr.errors import RunError
from sdr_cr.jobs.cluster import run_on_cluster
from sdr_cr.jobs.job import Job, Lost, Progress, T, inside_job
from sdr_cr.jobs.local import run_on_cores


def run_each(
    jobs: Iterable[Job[T]], progress: Progress, scheduler: str | None = None
) -> Generator[tuple[int, T | Lost], None, None]:
    """Yield each job's index and result as it finishes. Closing the generator stops the rest.

    `scheduler` is the address of a Dask scheduler; without one, this machine's cores are used.
    `jobs` is read only as workers come free, so it may be long. A job's exception is raised here.
    """
    if inside_job():  # the cores are taken already
        return ((index, job()) for index, job in enumerate(jobs))
    if scheduler is None:
        return run_on_cores(jobs, progress)
    return run_on_cluster(jobs, progress, scheduler)


def run_all(pieces: Iterable[Job[T]], progress: Progress, scheduler: str | None = None) -> list[T]:
    """Return every piece's result, in order. A piece that keeps killing its worker is an error."""
    results: dict[int, T] = {}
    with closing(run_each(pieces, progress, scheduler)) as finished:
        for index, result in finished:
            if isinstance(result, Lost):
                raise RunError(result.reason)
            results[index] = result
    return [results[index] for index in range(len(results))]
