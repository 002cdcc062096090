"""`sdr-cr transmit`."""

import contextlib
import logging
import signal
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from sdr_cr.cli import options

_log = logging.getLogger(__name__)


def transmit(
    endpoint: Annotated[
        str, Argument(metavar="ENDPOINT", help="Where the run publishes.")
    ] = options.DEFAULT_ENDPOINT,
    on_air: Annotated[
        bool, Option("--on-air", help="Open transmitter.uri and really transmit.")
    ] = False,
    payload: Annotated[
        Path | None,
        Option(metavar="FILE", help="Samples to send, cf32 or .npy. Default: a test signal."),
    ] = None,
    feed: Annotated[
        str | None,
        Option(metavar="ENDPOINT", help="Take a new payload for each burst from a feeder, here."),
    ] = None,
    frames: Annotated[
        int | None, Option(metavar="K", min=1, help="Stop after K decisions.")
    ] = None,
    keys: options.Keys = None,
    insecure: options.Insecure = False,
    config: options.Config = None,
    assignments: options.Assignments = None,
) -> None:
    """Send one burst for each decision, at the power it allows. A dry run unless --on-air."""
    from sdr_cr.errors import InputError
    from sdr_cr.transmitter import Burst, Feed, TransmitController
    from sdr_cr.transmitter.feed_server import FeedServer
    from sdr_cr.transmitter.following import Reaction, follow
    from sdr_cr.transmitter.outcomes import Outcomes
    from sdr_cr.transmitter.payload import read_payload
    from sdr_cr.transmitter.radio import SoapyTransmitter
    from sdr_cr.wire.security import full_endpoint

    settings = options.build_settings(config, assignments)
    endpoint = full_endpoint(endpoint)
    if payload is not None and feed is not None:
        raise InputError("--payload and --feed both say what to send. Give one of them.")
    queue = Feed()
    samples = queue if feed is not None else None if payload is None else read_payload(payload)
    controller = TransmitController(settings, samples)  # checks its input before a radio opens
    outcomes = Outcomes()
    with contextlib.suppress(KeyboardInterrupt), contextlib.ExitStack() as stack:
        stack.enter_context(_one_interrupt())
        if feed is not None:
            stack.enter_context(contextlib.closing(FeedServer(queue, feed, keys, insecure)))
        radio = None
        if on_air:
            radio = stack.enter_context(contextlib.closing(SoapyTransmitter(settings)))
            controller = TransmitController(radio.settings, samples)
            _log.info("On the air, following %s.", endpoint)
        else:
            _log.info("Dry run, following %s. Nothing is sent without --on-air.", endpoint)
        for event in follow(endpoint, keys, controller, radio):
            outcomes.add(event)
            if isinstance(event, Reaction):
                frame: int | None = event.onset.frame
                what = f"onset at sample {event.onset.onset_sample}, "
                if event.reaction_s is None:
                    what += "no burst to lower"
                else:
                    what += (
                        f"power_scale at most {event.onset.onset_power_scale:.6g} "
                        f"after {1e3 * event.reaction_s:.2f} ms"
                    )
            elif isinstance(answer := event.answer, Burst):
                frame = answer.frame
                what = f"{event.sent} samples at power_scale {answer.power_scale:.6g}"
            else:
                frame, what = answer.frame, f"silent ({answer.reason})"
            if not on_air:  # on the air, a terminal that stalls must not hold a burst up
                print(f"frame {'?' if frame is None else frame}: {what}", flush=True)
            if outcomes.decisions == frames:
                break
    if outcomes.onsets:
        print(outcomes.of_onsets())
    print(outcomes.of_bursts("sent" if on_air else "planned"))


@contextlib.contextmanager
def _one_interrupt() -> Iterator[None]:
    """Make SIGTERM act as Ctrl-C, and keep a second signal from cutting the shutdown short."""

    def interrupt(*_: object) -> None:
        for number in previous:
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    previous = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    for number in previous:
        signal.signal(number, interrupt)
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
