"""What a reader finds in a file, and how that is squared with the settings."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sdr_cr.config.radio import SourceSettings
from sdr_cr.errors import InputError
from sdr_cr.sources.files.datatypes import Datatype, parse_format
from sdr_cr.sources.files.names import NameHints
from sdr_cr.sources.files.stores import Store

log = logging.getLogger(__name__)

MAX_RATE_HZ = 1e11
CLOCK_SLACK_S = 1e-3  # how far a host's timestamp may be from the sample that it is for


class Event(NamedTuple):
    """What happened just before a stored sample; the fields are those of `Block`."""

    lost_samples: int = 0
    gap: bool = False
    retuned: bool = False
    reopened: bool = False


class Start(NamedTuple):
    """When the first stored sample was taken, as far as the file says."""

    time_ns: int | None = None  # Unix time, by the recorder's clock, which need not have been set
    global_index: int | None = None  # in the stream that the recording was cut from


@dataclass(frozen=True, kw_only=True)
class Recording:
    """Stored samples, and what the file itself says of them."""

    name: str
    store: Store
    paths: Sequence[str]
    datatype: Datatype | None = None  # None where no one format can be held against --format
    passes_for_raw: bool = False  # scripts give it a --format, which the header then overrules
    rate_hz: float | None = None
    frequency_hz: float | None = None
    start: Start = field(default_factory=Start)
    takes_layout: bool = False  # the file leaves the order of its channels to source.layout
    hints: NameHints = field(default_factory=NameHints)
    events: Mapping[int, Event] = field(default_factory=dict)  # a block starts at each index
    times_ns: Mapping[int, int] = field(default_factory=dict)  # of stored samples, where stated
    metadata: Mapping[str, Any] = field(default_factory=dict)


def check_layout(
    name: str, datatype: Datatype | None, channels: int, settings: SourceSettings, strict: bool
) -> None:
    """Hold the format and channel count of the settings against the file's own."""
    conflicts = []
    if datatype and settings.format and parse_format(settings.format) != datatype:
        conflicts.append(("format", settings.format, f"{datatype} samples"))
    if settings.channels not in (None, channels):
        conflicts.append(("channels", str(settings.channels), count_channels(channels)))
    for key, given, found in conflicts:
        if strict:
            raise InputError(f"{name} holds {found}, but --{key} is {given}. Leave --{key} out.")
        log.warning("%s holds %s, so source.%s = %s is not used.", name, found, key, given)


def count_channels(channels: int) -> str:
    return f"{channels} channel{'s' * (channels != 1)}"


def choose_rate_hz(
    name: str, stated_hz: float | None, hints: NameHints, settings: SourceSettings, strict: bool
) -> float:
    """Return the rate: a flag beats the file, which beats a setting, which beats the name."""
    given_hz = settings.rate_hz
    if stated_hz == 0:
        log.warning("%s states a sample rate of 0, as a recorder that was killed leaves it.", name)
        stated_hz = None
    if stated_hz is not None and not 0 < stated_hz <= MAX_RATE_HZ:
        log.warning("%s states an impossible sample rate, %g Hz.", name, stated_hz)
        stated_hz = None
    if stated_hz is not None:
        if given_hz is None or given_hz == stated_hz:
            return stated_hz
        chosen_hz = given_hz if strict else stated_hz
        log.warning(
            "%s states %.10g S/s and %s is %.10g; using %.10g.",
            *(name, stated_hz, "--rate" if strict else "source.rate_hz", given_hz, chosen_hz),
        )
        return chosen_hz
    if given_hz is not None:
        if hints.rate_hz not in (None, given_hz):
            log.warning(
                "The name of %s suggests %.10g S/s; using %.10g as set.",
                *(name, hints.rate_hz, given_hz),
            )
        return given_hz
    if hints.rate_hz is None or not 0 < hints.rate_hz <= MAX_RATE_HZ:
        raise InputError(f"{name} does not give its sample rate. Pass --rate, as in --rate 2.4MHz.")
    log.info("%s: sample rate %.10g MS/s, from its name.", name, hints.rate_hz / 1e6)
    return hints.rate_hz


def choose_frequency_hz(
    name: str, stated_hz: float | None, hints: NameHints, settings: SourceSettings
) -> float | None:
    """Return the centre frequency: the file beats a setting, which beats the name."""
    given_hz = settings.frequency_hz
    if stated_hz is not None:
        if given_hz not in (None, stated_hz):
            log.warning(
                "%s was recorded at %.10g Hz, so source.frequency_hz = %.10g is not used.",
                *(name, stated_hz, given_hz),
            )
        return stated_hz
    if given_hz is None and hints.frequency_hz is not None:
        log.info("%s: centre frequency %.10g MHz, from its name.", name, hints.frequency_hz / 1e6)
        return hints.frequency_hz
    return given_hz
