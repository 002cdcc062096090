"""`sdr-cr run`."""

from contextlib import closing
from typing import Annotated

from typer import Option

from sdr_cr.cli import options
from sdr_cr.cli.running import run_and_sum_up


def run(
    uri: options.LiveSource = None,
    sample_format: options.Format = None,
    channels: options.Channels = None,
    rate: options.Rate = None,
    listen: options.Listen = False,
    frames: options.Frames = None,
    jsonl: options.Jsonl = None,
    beam_out: options.BeamOut = None,
    record: Annotated[
        str | None, Option(metavar="NAME", help="Record samples and decisions as SigMF.")
    ] = None,
    publish: options.Publish = options.DEFAULT_ENDPOINT,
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
    """Run the receiver live. Radio support has not been tried on real hardware."""
    flags = options.source_flags(sample_format, channels, rate) | {"frame.listen": listen or None}
    settings = options.build_settings(config, assignments, flags)

    from sdr_cr.runtime.inputs import live_input, open_source
    from sdr_cr.runtime.options import RunOptions
    from sdr_cr.runtime.session import Session
    from sdr_cr.user_code import UserCode

    with closing(open_source(uri, settings)) as source:
        chosen = RunOptions(
            live=not source.info.on_demand,
            realtime=source.info.on_demand,
            frames=frames,
            jsonl=jsonl,
            publish=publish,
            wait_for_subscriber=wait_for_subscriber,
            beam_out=beam_out,
            record=record,
            control=control,
            pmt=pmt,
            keys=keys,
            insecure=insecure,
            overwrite=overwrite,
            config=config,
            code=UserCode(detector, beamformer, policy, on_frame),
        )
        session = Session(live_input(source, settings), chosen)
        run_and_sum_up(session, quiet=quiet, stdout_taken="-" in (jsonl, beam_out))
