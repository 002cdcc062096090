"""`sdr-cr record`."""

import logging
import threading
import time
from contextlib import closing
from typing import Annotated

from typer import Option

from sdr_cr.cli import options
from sdr_cr.cli.signals import stop_on_signals
from sdr_cr.errors import InputError
from sdr_cr.views import units


def record(
    out: Annotated[str, Option(metavar="NAME", help="Writes NAME.sigmf-data and NAME.sigmf-meta.")],
    uri: options.LiveSource = None,
    duration: Annotated[
        str | None, Option(metavar="TIME", help="Such as 10s or 500ms. Default: until Ctrl-C.")
    ] = None,
    sample_format: options.Format = None,
    channels: options.Channels = None,
    rate: options.Rate = None,
    overwrite: options.Overwrite = False,
    config: options.Config = None,
    assignments: options.Assignments = None,
) -> None:
    """Record a live source as SigMF. To keep decisions too, use `run --record`."""
    flags = options.source_flags(sample_format, channels, rate)
    settings = options.build_settings(config, assignments, flags)

    from sdr_cr.config.units import parse_quantity
    from sdr_cr.outputs import check_outputs
    from sdr_cr.runtime import measuring
    from sdr_cr.runtime.inputs import open_source
    from sdr_cr.storage.recorder import recording_paths

    duration_s = None if duration is None else parse_quantity(duration, "duration_s")
    if duration_s is not None and not 0 < duration_s < 1e9:
        raise InputError(f"--duration {duration} is not a length of time. Write it like 10s.")
    paths = recording_paths(out)
    check_outputs(paths, [config], replace=overwrite)
    stop, due_s = threading.Event(), time.monotonic() + 5

    def progress(samples: int) -> None:
        nonlocal due_s
        if time.monotonic() > due_s:
            due_s += 5
            logging.getLogger(__name__).info("%s recorded", units.duration(samples / info.rate_hz))

    with closing(open_source(uri, settings)) as source, stop_on_signals(stop):
        info = source.info
        if info.on_demand and duration_s is None:
            raise InputError("The simulator would fill the disk at full speed. Give --duration.")
        check_outputs(paths, [config], replace=overwrite)  # again: a radio is slow to open
        logging.getLogger(__name__).info("Recording to %s; Ctrl-C stops.", paths[0])
        samples, gaps = measuring.record(source, out, duration_s, stop, progress)
        loss = f"{gaps:,} gaps" if source.info.loss_visible else "loss cannot be seen"
    if samples:
        outcome = f"{samples:,} samples, {units.duration(samples / info.rate_hz)}; {loss}"
    else:
        outcome = "0 samples came, so nothing was written or replaced"
    print(units.printable(f"{paths[1]}: {outcome}"))
