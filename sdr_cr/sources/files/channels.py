"""Several recordings as the channels of one."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from sdr_cr.config.radio import SourceSettings
from sdr_cr.errors import InputError
from sdr_cr.sources.files.alignment import AS_STORED, find_skips
from sdr_cr.sources.files.names import NameHints
from sdr_cr.sources.files.recording import CLOCK_SLACK_S, Event, Recording
from sdr_cr.sources.files.stores import CutStore, StackedStore, check_channels

log = logging.getLogger(__name__)


def stack(parts: Sequence[Recording], name: str, settings: SourceSettings) -> Recording:
    """Return `parts` side by side, in the order given, from the moment when all had begun."""
    if len(parts) == 1:
        return replace(parts[0], name=name)
    check_channels(sum(part.store.channels for part in parts), name)
    rates = {rate for part in parts if (rate := part.rate_hz)}
    named_rates = {rate for part in parts if (rate := part.hints.rate_hz)}
    if len(rates) > 1:
        raise InputError(
            f"The channels of {name} have different sample rates ({_listed(rates)} S/s). "
            "Name files that were recorded together."
        )
    if len(named_rates) > 1:
        log.warning("The names of %s suggest different rates (%s).", name, _listed(named_rates))
    frequencies = {hz for part in parts if (hz := part.frequency_hz or part.hints.frequency_hz)}
    if len(frequencies) > 1:
        log.warning("The channels of %s are tuned apart (%s Hz).", name, _listed(frequencies))
    usable = (rate for rate in rates if rate > 0)
    rate_hz = min(usable, default=settings.rate_hz or min(named_rates, default=None))
    parts = _aligned(parts, rate_hz, settings.align, name)
    store = StackedStore([part.store for part in parts])
    if (longest := max(part.store.samples for part in parts)) > store.samples:
        log.warning(
            "The channels of %s differ in length; reading the first %d samples of up to %d.",
            *(name, store.samples, longest),
        )
    return Recording(
        name=name,
        store=store,
        paths=list(dict.fromkeys(path for part in parts for path in part.paths)),
        datatype=parts[0].datatype if len({part.datatype for part in parts}) == 1 else None,
        rate_hz=min(rates, default=None),
        frequency_hz=parts[0].frequency_hz,
        hints=NameHints(
            rate_hz=min(named_rates) if len(named_rates) == 1 else None,
            frequency_hz=parts[0].hints.frequency_hz,
        ),
        events=_merge_events(parts, store.samples, settings.align, name),
        metadata=parts[0].metadata,
    )


def _aligned(
    parts: Sequence[Recording], rate_hz: float | None, align: bool | None, name: str
) -> Sequence[Recording]:
    skips, stated = find_skips([part.start for part in parts], rate_hz, align, name)
    apart = f"The channels of {name} say that they began up to {max(stated)} samples apart"
    if not any(skips):
        if any(stated):
            log.warning(
                "%s, which may be a host's clock, so they are read side by side. To line them "
                "up by their times, pass --set source.align=true.",
                apart,
            )
        return parts
    cut = []
    for part, skip in zip(parts, skips, strict=True):
        broken = any(any(event) for index, event in part.events.items() if 0 < index <= skip)
        if broken or skip >= part.store.samples:
            raise InputError(
                f"{apart}, and {part.name} {'has a break' if broken else 'ends'} before the last "
                f"begins. Name files that were recorded together. {AS_STORED}"
            )
        events = {index - skip: event for index, event in part.events.items() if index > skip}
        store = CutStore(part.store, skip, part.store.samples)
        times_ns = {index - skip: time_ns for index, time_ns in part.times_ns.items()}
        cut.append(replace(part, store=store, events=events, times_ns=times_ns))
    log.warning("%s, so all are read from where the last begins. %s", apart, AS_STORED)
    return cut


def _listed(values: set[float]) -> str:
    return ", ".join(f"{value:.10g}" for value in sorted(values))


def _merge_events(
    parts: Sequence[Recording], samples: int, align: bool | None, name: str
) -> dict[int, Event]:
    merged = {}
    for index in sorted({index for part in parts for index in part.events if index < samples}):
        lost, *flags = zip(*(part.events.get(index, Event()) for part in parts), strict=True)
        if min(lost) != max(lost):
            raise InputError(
                f"The channels of {name} lost different numbers of samples at sample {index}, "
                "so they no longer line up. Replay them one at a time, or cut them there."
            )
        if align is not False and any(flags[0]) and not _resume_together(parts, index):
            raise InputError(
                f"The channels of {name} paused for different times at sample {index}, so they no "
                f"longer line up. Cut them there. {AS_STORED}"
            )
        merged[index] = Event(lost[0], *map(any, flags))
    return merged


def _resume_together(parts: Sequence[Recording], index: int) -> bool:
    """After a gap, their times must agree. Without times, each must at least have that gap."""
    times_ns = [part.times_ns[index] for part in parts if index in part.times_ns]
    if len(times_ns) < len(parts):
        return all(part.events.get(index, Event()).gap for part in parts)
    return max(times_ns) - min(times_ns) <= 2e9 * CLOCK_SLACK_S  # each may be off either way
