"""Settings of the transmitter."""

import math
from typing import Annotated

from msgspec import Meta

from sdr_cr.config.fields import Section
from sdr_cr.config.radio import ClockSource, Gain, LoOffset, StreamArgs, TimeSource

Delay = Annotated[float, Meta(ge=0, le=60)]


class TransmitterSettings(Section, frozen=True):
    """The radio that sends, at `source.frequency_hz` and `source.rate_hz`."""

    uri: Annotated[
        str | None,
        Meta(description="The radio, as `soapy:ARGS`. Absent: `run --on-air` uses the source's"),
    ] = None
    gain_db: Annotated[
        Gain | None,
        Meta(description="The gain at which `power_scale = 1` gives `secondary.peak_power_dbm`"),
    ] = None
    backoff_db: Annotated[
        Annotated[float, Meta(ge=0, le=100)],
        Meta(description="Mean power under full scale at `power_scale = 1`"),
    ] = 6.0
    antenna: Annotated[str | None, Meta(description="SoapySDR: the connector's name")] = None
    lo_offset_hz: LoOffset = 0.0
    clock_source: ClockSource = None
    time_source: TimeSource = None
    stream_args: StreamArgs = ""
    shared_clock: Annotated[
        bool, Meta(description="Both radios keep the same time, so bursts go by device time")
    ] = False
    margin_s: Annotated[
        Delay,
        Meta(
            description="Without a shared clock, a burst ends this early. It must cover both "
            "radios' latency and the hosts' clock error"
        ),
    ] = 0.005
    lead_s: Annotated[
        Delay, Meta(description="The least time from handing a burst over to its start")
    ] = 0.0005
    follow_restarts: Annotated[
        bool, Meta(description="Obey a new run once the first has been silent for a second")
    ] = False
    reaction_s: Annotated[
        Annotated[float, Meta(gt=0, le=60)] | None,
        Meta(
            description="Your promise that the transmitter obeys an `onset` within this time of "
            "the primary coming on. Absent: it is taken never to"
        ),
    ] = None


def margin_samples(settings: TransmitterSettings, search_samples: int, rate_hz: float) -> int:
    """Return how long before the end of its frame a burst ends, and so how late it may be heard.

    Even on one clock, the radios' filters delay a burst, by no more than the pilot search.
    """
    return search_samples if settings.shared_clock else math.ceil(settings.margin_s * rate_hz)
