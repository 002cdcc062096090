"""`sdr-cr replay`."""

from contextlib import closing
from functools import partial
from typing import Annotated

from typer import Argument, Option

from sdr_cr.cli import options
from sdr_cr.cli.running import run_and_sum_up


def replay(
    captures: Annotated[
        list[str],
        Argument(
            metavar="CAPTURE...", help="A recording, one file for each channel, or - for stdin."
        ),
    ],
    sample_format: options.Format = None,
    channels: options.Channels = None,
    rate: options.Rate = None,
    listen: options.Listen = False,
    frames: options.Frames = None,
    realtime: Annotated[bool, Option("--realtime", help="Pace it at the sample rate.")] = False,
    survey: Annotated[
        bool, Option("--survey", help="Ignore the settings and noise of a recorded run.")
    ] = False,
    jsonl: options.Jsonl = None,
    beam_out: options.BeamOut = None,
    data_out: options.DataOut = None,
    publish: options.Publish = None,
    wait_for_subscriber: options.Wait = False,
    control: options.Control = None,
    pmt: options.Pmt = None,
    detector: options.Detector = None,
    beamformer: options.Beamformer = None,
    policy: options.Policy = None,
    on_frame: options.OnFrame = None,
    keys: options.Keys = None,
    insecure: options.Insecure = False,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
    config: options.Config = None,
    assignments: options.Assignments = None,
) -> None:
    """Run the receiver on a recording."""
    from sdr_cr.sources.files import open_capture

    flags = options.source_flags(sample_format, channels, rate)
    strict = any(flag is not None for flag in flags.values())
    layer = partial(
        options.build_settings, config, assignments, flags | {"frame.listen": listen or None}
    )
    with closing(open_capture(captures, layer(None).source, strict=strict)) as capture:
        from sdr_cr.runtime.inputs import capture_input
        from sdr_cr.runtime.options import RunOptions
        from sdr_cr.runtime.session import Session
        from sdr_cr.user_code import UserCode

        chosen = RunOptions(
            realtime=realtime,
            frames=frames,
            jsonl=jsonl,
            publish=publish or (options.DEFAULT_ENDPOINT if wait_for_subscriber else None),
            wait_for_subscriber=wait_for_subscriber,
            beam_out=beam_out,
            data_out=data_out,
            control=control,
            pmt=pmt,
            keys=keys,
            insecure=insecure,
            overwrite=overwrite,
            config=config,
            code=UserCode(detector, beamformer, policy, on_frame),
        )
        session = Session(capture_input(capture, layer, as_recorded=not survey), chosen)
        run_and_sum_up(session, quiet=quiet, stdout_taken="-" in (jsonl, beam_out))
