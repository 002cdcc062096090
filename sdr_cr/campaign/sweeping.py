"""A sweep from start to end: hand out the runs, keep their outcomes, and write the results."""

import importlib
import time
from array import array
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import partial
from operator import methodcaller
from pathlib import Path

from sdr_cr.campaign import table
from sdr_cr.campaign.fingerprints import fingerprint
from sdr_cr.campaign.folder import Folder
from sdr_cr.campaign.grid import Grid
from sdr_cr.campaign.outcome import PLOTTED, Outcome
from sdr_cr.campaign.worker import carry_out
from sdr_cr.errors import SdrCrError
from sdr_cr.jobs import Lost, Progress, run_all, run_each

# The table is rewritten as the sweep goes, this often, but in no more than this share of the time.
_TABLE_PERIOD_S = 5.0
_TABLE_TIME_SHARE = 0.02
_NOT_RUN = Outcome(error="Not run yet. If the sweep has stopped, the same command resumes it.")


@dataclass
class Summary:
    made: int = 0
    reused: int = 0
    failed: int = 0
    warned: int = 0
    first_error: str = ""  # of those in the table
    paths: list[Path] = field(default_factory=list)


def output_names(grid: Grid) -> list[str]:
    return [table.NAME, *(f"{x}.png" for x in PLOTTED if x in table.measure_names(grid))]


class Sweep:
    def __init__(self, grid: Grid, folder: Folder, scheduler: str | None) -> None:
        self._grid, self._folder, self._scheduler = grid, folder, scheduler
        self._journal = folder.journal
        self._offsets = array("q", [0]) * grid.size  # of each row in the journal; 0 until it is run
        self._keys: dict[int, str] = {}  # of the runs that are with the workers, by index
        self._contents: dict[str, str] = {}  # on a cluster, each file's digest by its path
        self._summary = Summary()
        self._done = self._tabled = 0
        self._table_due_s = time.monotonic() + _TABLE_PERIOD_S

    def run(self, progress: Callable[[int, int], None]) -> Summary:
        """`progress` gets the runs done and their total, and may raise to stop the sweep."""
        self._folder.check(output_names(self._grid))

        def tick(_steps: int) -> None:
            progress(self._done, self._grid.size)
            importlib.import_module("sdr_cr.campaign.plots")  # beside the runs, not after them
            if time.monotonic() > self._table_due_s:
                self._write_table_so_far()

        try:
            with closing(run_each(self._jobs(), tick, self._scheduler)) as results:
                for index, result in results:
                    self._keep(index, result)
        except (KeyboardInterrupt, SdrCrError):
            self._write_table_so_far()
            raise
        self._summary.paths.append(self._write_table())
        self._sum_up()
        self._write_plots(lambda _: progress(self._done, self._grid.size))
        return self._summary

    def _jobs(self) -> Iterator[Callable[[], Outcome | None]]:
        for index, run in enumerate(self._grid.runs()):
            self._keys[index] = key = run.key()
            yield partial(carry_out, run, self._outcome(self._journal.find(key)))

    def _outcome(self, offset: int | None) -> Outcome | None:
        return self._journal.outcome(offset) if offset else None

    def _keep(self, index: int, result: Outcome | Lost | None) -> None:
        key = self._keys.pop(index)
        earlier = self._journal.find(key)
        outcome = Outcome(error=result.reason) if isinstance(result, Lost) else result
        if self._scheduler is not None:
            outcome = self._stale_copy(outcome or self._outcome(earlier)) or outcome
        if outcome is None:
            self._summary.reused += 1
            self._offsets[index] = earlier or 0
        else:
            self._summary.made += 1
            self._offsets[index] = self._journal.add_outcome(key, outcome)
        self._done += 1

    def _stale_copy(self, outcome: Outcome | None) -> Outcome | None:
        """Return an error if a worker read another file than this machine, or another, has."""
        for path, theirs in outcome.files.items() if outcome else ():
            if theirs is None:
                continue
            ours = fingerprint(path)
            first = self._contents.setdefault(path, theirs.content)
            if theirs.content != (first if ours is None else ours.content):
                return Outcome(
                    error=f"{path} is not the same on every machine. Copy it to each of them again."
                )
        return None

    def _rows(self) -> Iterator[table.Row]:
        for point, offset in zip(self._grid.points(), self._offsets, strict=True):
            yield point, self._outcome(offset) or _NOT_RUN

    def _write_table(self) -> Path:
        path = self._folder.write(table.NAME, partial(table.write_table, self._grid, self._rows()))
        for measure in PLOTTED:  # an earlier sweep's plots must not stand beside this table
            self._folder.remove(f"{measure}.png")
        return path

    def _write_table_so_far(self) -> None:
        started_s = time.monotonic()
        if self._done > self._tabled:
            self._tabled = self._done
            with suppress(SdrCrError):  # the journal has the rows, and the last write will say why
                self._write_table()
        spent_s = time.monotonic() - started_s
        self._table_due_s = started_s + max(_TABLE_PERIOD_S, spent_s / _TABLE_TIME_SHARE)

    def _sum_up(self) -> None:
        summary = self._summary
        for _, outcome in self._rows():
            if outcome.error:
                summary.failed += 1
                summary.first_error = summary.first_error or outcome.error
            elif outcome.warnings:
                summary.warned += 1

    def _write_plots(self, progress: Progress) -> None:
        from sdr_cr.campaign.plots import Plots

        plots = Plots(self._grid, self._rows())
        drawings = {f"{x}.png": partial(plots.png, x) for x in PLOTTED if plots.has(x)}
        if self._scheduler is None:
            images = run_all(drawings.values(), progress)
        else:  # a process in which Dask has started threads is not safe to fork
            images = [draw() for draw in drawings.values()]
        for name, image in zip(drawings, images, strict=True):
            self._summary.paths.append(self._folder.write(name, methodcaller("write", image)))
