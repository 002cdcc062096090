"""`sdr-cr transmit`."""

import contextlib
import logging
import signal
from collections import Counter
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
    frames: Annotated[
        int | None, Option(metavar="K", min=1, help="Stop after K decisions.")
    ] = None,
    keys: options.Keys = None,
    config: options.Config = None,
    assignments: options.Assignments = None,
) -> None:
    """Send one burst for each decision, at the power it allows. A dry run unless --on-air."""
    from sdr_cr.config import override
    from sdr_cr.transmitter import Burst, TransmitController
    from sdr_cr.transmitter.following import follow
    from sdr_cr.transmitter.payload import read_payload
    from sdr_cr.transmitter.radio import SoapyTransmitter
    from sdr_cr.wire.security import full_endpoint

    settings = options.build_settings(config, assignments)
    endpoint = full_endpoint(endpoint)
    samples = None if payload is None else read_payload(payload)
    controller = TransmitController(settings, samples)  # checks its input before a radio opens
    counts: Counter[str] = Counter()
    with contextlib.suppress(KeyboardInterrupt), contextlib.ExitStack() as stack:
        stack.enter_context(_one_interrupt())
        radio = None
        if on_air:
            radio = stack.enter_context(contextlib.closing(SoapyTransmitter(settings)))
            if radio.rate_hz != settings.source.rate_hz:
                actual = override(settings, {"source.rate_hz": radio.rate_hz})
                controller = TransmitController(actual, samples)
            _log.info("On the air, following %s.", endpoint)
        else:
            _log.info("Dry run, following %s. Nothing is sent without --on-air.", endpoint)
        for answer, sent in follow(endpoint, keys, controller, radio):
            if isinstance(answer, Burst):
                kind, what = "sent", f"{sent} samples at power_scale {answer.power_scale:.6g}"
            else:
                kind, what = answer.reason, f"silent ({answer.reason})"
            counts[kind] += 1
            if not on_air:  # on the air, a terminal that stalls must not hold a burst up
                print(f"frame {'?' if answer.frame is None else answer.frame}: {what}", flush=True)
            if counts.total() == frames:
                break
    bursts = counts.pop("sent", 0)
    reasons = "".join(f", {count} {reason}" for reason, count in counts.most_common())
    print(f"{bursts} bursts {'sent' if on_air else 'planned'}; {counts.total()} silent{reasons}")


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
