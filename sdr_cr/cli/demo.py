"""`sdr-cr demo`."""

import contextlib
from typing import Annotated

from typer import Option

from sdr_cr.cli import options
from sdr_cr.cli.running import run_and_sum_up

_DURATION_S, _WATCHED_S = 10.0, 60.0
# Light enough for any laptop, and with what a real front end adds.
_AIR = {
    "source.rate_hz": 1e6,
    "simulation.dc_db": 0.0,
    "simulation.noise_colour": 0.3,
    "simulation.floor_spread_db": 3.0,
    "simulation.carrier_offset_hz": 1500.0,
    "beam.spacing_wavelengths": 0.5,
}


def demo(
    monitor: Annotated[
        bool, Option("--monitor", help="Watch it in the browser, for a minute.")
    ] = False,
    frames: options.Frames = None,
    jsonl: options.Jsonl = None,
    publish: options.Publish = None,
    quiet: options.Quiet = False,
    config: options.Config = None,
    assignments: options.Assignments = None,
) -> None:
    """Run the whole receiver on simulated air for ten seconds."""
    from sdr_cr.config import load_settings
    from sdr_cr.runtime.inputs import live_input
    from sdr_cr.runtime.options import RunOptions
    from sdr_cr.runtime.session import Session
    from sdr_cr.simulation.air import Air
    from sdr_cr.simulation.score import Referee
    from sdr_cr.views.designs import measured_rows

    settings = options.build_settings(config, assignments, base=load_settings(None, _AIR))
    air = Air(settings, known_payload=True)
    chosen = RunOptions(
        realtime=True,
        frames=frames
        or max(1, round((_WATCHED_S if monitor else _DURATION_S) / settings.frame.duration_s)),
        jsonl=jsonl,
        publish=publish or ("tcp://127.0.0.1:*" if monitor else None),
        wait_for_subscriber=monitor,
        config=config,
    )
    with contextlib.ExitStack() as stack:
        if monitor:
            from sdr_cr.views.monitor.assets import plotting_library

            plotting_library()  # so that a missing extra is said before anything starts
        session = Session(live_input(air, settings), chosen)
        if monitor and session.publisher is not None:
            from sdr_cr.cli.monitor import monitor_process

            stack.enter_context(monitor_process(session.publisher.endpoint))
        referee = Referee(air, [settings.simulation.seed], session.pipeline.receiver)
        session.pipeline.hooks.decision.append(referee.decision)
        session.pipeline.hooks.beam.append(referee.beam)

        def truth() -> list[tuple[str, str]]:
            referee.finish()
            return measured_rows(referee.score.estimates())

        run_and_sum_up(
            session,
            quiet=quiet,
            stdout_taken=jsonl == "-",
            more=truth,
        )
