"""`sdr-cr simulate`."""

import logging
from typing import Annotated

from typer import Option

from sdr_cr.cli import options
from sdr_cr.cli.design import plan_and_claim, title
from sdr_cr.cli.progress import progress
from sdr_cr.errors import InputError


def simulate(
    frames: Annotated[
        int | None,
        Option(metavar="K", min=1, help="Frames to run. Default: 10,000; with --record, 100."),
    ] = None,
    seed: Annotated[int | None, Option(metavar="S", min=0, help="Of every random draw.")] = None,
    as_json: options.Json = False,
    record: Annotated[
        str | None, Option(metavar="NAME", help="Write the air as SigMF, annotated with the truth.")
    ] = None,
    detector: options.Detector = None,
    beamformer: options.Beamformer = None,
    policy: options.Policy = None,
    overwrite: options.Overwrite = False,
    config: options.Config = None,
    assignments: options.Assignments = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Run the receiver in closed loop on simulated IQ, and score it against the truth.

    primary.mean_on_s or simulation.trace gives a primary that switches at any time. The other
    simulation.* settings add multipath, bearings, motion, several primaries, carrier sense,
    coloured noise, DC, unequal and drifting floors and a carrier offset.
    """
    settings = options.build_settings(config, assignments, {"simulation.seed": seed})

    import msgspec

    from sdr_cr.config.loading import named_files
    from sdr_cr.outputs import check_outputs
    from sdr_cr.receiver.advice import advice
    from sdr_cr.receiver.scenario import scenario_of
    from sdr_cr.runtime.air_recording import record_air
    from sdr_cr.simulation.streams import simulate_in_jobs
    from sdr_cr.simulation.timing import with_traced_traffic
    from sdr_cr.storage.recorder import recording_paths
    from sdr_cr.user_code import UserCode
    from sdr_cr.views.designs import primaries_text, simulation_text

    if record is not None and scheduler is not None:
        raise InputError("--record is one run on this machine. Drop it, or --scheduler.")
    code = UserCode(detector, beamformer, policy)
    count = frames or (100 if record else 10_000)
    if record is not None:
        inputs = [config, *named_files(settings).values(), *code.files]
        check_outputs(recording_paths(record), inputs, replace=overwrite)
    scenario = scenario_of(with_traced_traffic(settings), code.load().detector)
    plan, claimed = plan_and_claim(scenario)
    for text in advice(settings, scenario, plan, None):
        logging.getLogger(__name__).warning("%s", text)
    with progress("Simulating") as update:
        if record is None:
            score = simulate_in_jobs(
                settings, count, code, lambda done: update(done, count), scheduler
            )
        else:
            score = record_air(
                settings, count, record, code.load(), lambda done: update(done, count)
            )
    measured = score.estimates()
    if as_json:
        result = {name: found and found.mean for name, found in measured.items()}
        intervals = {name: found and found[1:] for name, found in measured.items()}
        more = {"frames": count, "intervals": intervals, "predicted": plan}
        print(
            msgspec.json.encode(result | more | ({"claimed": claimed} if claimed else {})).decode()
        )
    else:
        print(simulation_text(f"{title(scenario)}; {count:,} frames", measured, plan, claimed))
        if text := primaries_text(measured):
            print(f"\n{text}")
