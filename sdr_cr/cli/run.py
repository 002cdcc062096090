"""`sdr-cr run`."""

from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from sdr_cr.cli import options
from sdr_cr.cli.running import run_and_sum_up
from sdr_cr.errors import InputError, RunError

if TYPE_CHECKING:
    from sdr_cr.runtime.on_air import OnAir
    from sdr_cr.views.summary import Rows


def run(
    uri: options.LiveSource = None,
    sample_format: options.Format = None,
    channels: options.Channels = None,
    rate: options.Rate = None,
    listen: options.Listen = False,
    on_air: Annotated[
        bool,
        Option("--on-air", help="Also transmit: on transmitter.uri, or else the source's radio."),
    ] = False,
    frames: options.Frames = None,
    jsonl: options.Jsonl = None,
    beam_out: options.BeamOut = None,
    data_out: options.DataOut = None,
    record: Annotated[
        str | None, Option(metavar="NAME", help="Record samples and decisions as SigMF.")
    ] = None,
    ledger: Annotated[
        Path | None,
        Option(metavar="FILE", help="Keep the primaries' accounts here, from run to run."),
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
    if on_air and settings.frame.listen:
        raise InputError("--listen leaves no time to transmit. Remove it, or --on-air.")

    from sdr_cr.runtime.inputs import live_input, open_source
    from sdr_cr.runtime.options import RunOptions
    from sdr_cr.runtime.session import Session
    from sdr_cr.user_code import UserCode

    with closing(open_source(uri, settings)) as source, ExitStack() as stack:
        air = None
        if on_air:
            from sdr_cr.runtime.on_air import OnAir

            air = stack.enter_context(closing(OnAir(source, settings)))
            settings = air.settings
        chosen = RunOptions(
            live=not source.info.on_demand,
            realtime=source.info.on_demand,
            frames=frames,
            jsonl=jsonl,
            publish=publish,
            wait_for_subscriber=wait_for_subscriber,
            beam_out=beam_out,
            data_out=data_out,
            record=record,
            ledger=ledger,
            control=control,
            pmt=pmt,
            keys=keys,
            insecure=insecure,
            overwrite=overwrite,
            config=config,
            given_keys=options.given_keys(config, assignments),
            code=UserCode(detector, beamformer, policy, on_frame),
        )
        given = live_input(source, settings)
        session = Session(given, chosen)
        if air is not None:
            reacts = settings.transmitter.reaction_s is not None
            air.follow(session.pipeline.hooks, session.stop, onsets=reacts)
        run_and_sum_up(
            session,
            quiet=quiet,
            stdout_taken="-" in (jsonl, beam_out),
            more=lambda: _finish(air, given.settings.sensing.full_scale_dbm),
        )
        if air is not None and air.failure is not None:
            raise RunError(air.failure)


def _finish(air: "OnAir | None", full_scale_dbm: float | None) -> "Rows":
    """Stop any transmitter, and return the summary's rows on it."""
    if air is None:
        return []
    air.finish()
    rows = [("sent", air.outcomes.of_bursts("sent"))]
    if air.outcomes.onsets:
        rows.append(("", air.outcomes.of_onsets()))
    if (level_dbfs := air.level_dbfs()) is not None:
        in_dbm = "" if full_scale_dbm is None else f" ({level_dbfs + full_scale_dbm:.1f} dBm)"
        text = f"{level_dbfs:.1f} dBFS{in_dbm} at each input, at peak power"
        rows.append(("leak" if air.shares_radio else "heard", text))
    return rows
