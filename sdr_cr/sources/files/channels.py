"""Several recordings as the channels of one."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from sdr_cr.errors import InputError
from sdr_cr.sources.files.names import NameHints
from sdr_cr.sources.files.recording import Event, Recording
from sdr_cr.sources.files.stores import StackedStore, check_channels

log = logging.getLogger(__name__)


def stack(parts: Sequence[Recording], name: str) -> Recording:
    """Return `parts` side by side, in the order given."""
    if len(parts) == 1:
        return replace(parts[0], name=name)
    store = StackedStore([part.store for part in parts])
    check_channels(store.channels, name)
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
        events=_merge_events(parts, store.samples, name),
        metadata=parts[0].metadata,
    )


def _listed(values: set[float]) -> str:
    return ", ".join(f"{value:.10g}" for value in sorted(values))


def _merge_events(parts: Sequence[Recording], samples: int, name: str) -> dict[int, Event]:
    merged = {}
    for index in sorted({index for part in parts for index in part.events if index < samples}):
        lost, *flags = zip(*(part.events.get(index, Event()) for part in parts), strict=True)
        if min(lost) != max(lost):
            raise InputError(
                f"The channels of {name} lost different numbers of samples at sample {index}, "
                "so they no longer line up. Replay them one at a time, or cut them there."
            )
        merged[index] = Event(lost[0], *map(any, flags))
    return merged
