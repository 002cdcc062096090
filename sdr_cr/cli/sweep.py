"""`sdr-cr sweep`."""

import logging
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from sdr_cr.cli import options
from sdr_cr.cli.progress import progress
from sdr_cr.errors import InputError, RunError
from sdr_cr.views.units import printable

if TYPE_CHECKING:
    from sdr_cr.campaign.sweeping import Summary

_log = logging.getLogger(__name__)


def sweep(
    out: Annotated[Path, Option(metavar="DIR", help="Where results.csv and the plots go.")],
    captures: Annotated[
        list[str] | None,
        Argument(metavar="[CAPTURE...]", help="Recordings, each run by itself. None: simulate."),
    ] = None,
    vary: Annotated[
        list[str] | None,
        Option(metavar="SECTION.KEY=A,B,...", help="A setting and its values; may be repeated."),
    ] = None,
    scheduler: options.Scheduler = None,
    sample_format: options.Format = None,
    channels: options.Channels = None,
    rate: options.Rate = None,
    listen: options.Listen = False,
    frames: Annotated[
        int | None,
        Option(metavar="K", min=1, help="Frames a run. Default: a whole capture, or 10,000."),
    ] = None,
    survey: Annotated[
        bool, Option("--survey", help="Ignore the settings and noise of a recorded run.")
    ] = False,
    seed: Annotated[int | None, Option(metavar="S", min=0, help="Of every random draw.")] = None,
    detector: options.Detector = None,
    beamformer: options.Beamformer = None,
    policy: options.Policy = None,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Replace a table or plot that is not a sweep's own.")
    ] = False,
    quiet: Annotated[bool, Option("--quiet", help="Show no progress.")] = False,
    config: options.Config = None,
    assignments: options.Assignments = None,
) -> None:
    """Replay or simulate every combination of settings, and write a table and plots.

    The same command resumes a sweep that was stopped. It keeps each finished run whose settings and
    files have not changed.
    """
    from sdr_cr.campaign.grid import Grid, Run, Varied
    from sdr_cr.config import Settings, parse_assignments
    from sdr_cr.config.loading import read_overrides
    from sdr_cr.user_code import UserCode

    if not captures and (survey or sample_format is not None):
        raise InputError("--survey and --format are for captures. Name some, or drop the flag.")
    varied = [Varied.parse(flag) for flag in vary or []]
    source = options.source_flags(sample_format, channels, rate)
    flags = source | {"frame.listen": listen or None, "simulation.seed": seed}
    flags = {key: value for key, value in flags.items() if value is not None}
    common = Run(
        layers=[
            read_overrides(config) if config else {},
            parse_assignments(assignments or []),
            flags,
        ],
        frames=frames,
        survey=survey,
        code=UserCode(detector, beamformer, policy).absolute(),
        # A varied rate, like --rate, wins over a file's own: or its rows would all be one run.
        strict=not source.keys().isdisjoint([*flags, *(each.key for each in varied)]),
    )
    common.settings(Settings())  # a fault in these would be in every row
    grid = Grid(captures or [], varied, common)

    from sdr_cr.campaign.folder import Folder
    from sdr_cr.campaign.sweeping import Sweep, output_names
    from sdr_cr.outputs import check_outputs

    with closing(Folder(out, overwrite=overwrite)) as folder:
        outputs = [out / name for name in output_names(grid)]
        check_outputs(outputs, [config, *grid.captures, *common.code.files], replace=True)
        try:
            with progress("Sweeping", unit="runs", quiet=quiet) as update:
                summary = Sweep(grid, folder, scheduler).run(update)
        except KeyboardInterrupt:
            _log.info("Stopped. The same command resumes the sweep.")
            raise
    _sum_up(summary, grid.size)


def _sum_up(summary: "Summary", runs: int) -> None:
    print(f"{runs:,} run{'s' * (runs > 1)}: {summary.made:,} made now, {summary.reused:,} reused")
    print(printable("\n".join(map(str, summary.paths))))
    if summary.warned:
        _log.warning("%s of the runs gave warnings, which are in the table.", f"{summary.warned:,}")
    if summary.failed == runs:
        raise RunError(f"Every run failed. The first: {summary.first_error}")
    if summary.failed:
        _log.warning(
            "%s of the runs failed. The first: %s", f"{summary.failed:,}", summary.first_error
        )
