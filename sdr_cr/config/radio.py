"""Settings of the sample source."""

from typing import Annotated, Literal

from msgspec import Meta

from sdr_cr.config.fields import Section
from sdr_cr.limits import MAX_CHANNELS

Gain = Annotated[float, Meta(ge=-200, le=200)]
LoOffset = Annotated[
    Annotated[float, Meta(ge=-1e9, le=1e9)],
    Meta(description="SoapySDR: moves the oscillator, and its spike, off the centre frequency"),
]
ClockSource = Annotated[
    str | None, Meta(description="SoapySDR: the frequency reference, such as `external`")
]
TimeSource = Annotated[
    str | None,
    Meta(description="SoapySDR: the pulse per second that sets its clock, such as `external`"),
]
StreamArgs = Annotated[str, Meta(description="SoapySDR: stream arguments, as `key=value,...`")]


class SourceSettings(Section, frozen=True):
    """Where samples come from."""

    uri: Annotated[str | None, Meta(description="What `run` opens when given no source")] = None
    rate_hz: Annotated[
        Annotated[float, Meta(gt=0, le=1e11)] | None,
        Meta(description="Sample rate. Absent: the source's own; 6 MHz to plan or simulate"),
    ] = None
    channels: Annotated[
        Annotated[int, Meta(ge=1, le=MAX_CHANNELS)] | None,
        Meta(description="Receive antennas. Absent: the source's own; 4 to plan or simulate"),
    ] = None
    format: Annotated[
        str | None, Meta(description="Sample format of raw input, such as `cf32` or `ci16`")
    ] = None
    layout: Annotated[
        Literal["interleaved", "planar"] | None,
        Meta(
            description="Raw and iq-tar files: the channels take turns, or each is stored whole. "
            "Absent: `interleaved`, unless the writer is known to do otherwise"
        ),
    ] = None
    align: Annotated[
        bool | None,
        Meta(
            description="One file for each channel: line them up by the starts that they state. "
            "Absent: yes, unless only their times differ, and by 1 ms at most"
        ),
    ] = None
    frequency_hz: Annotated[
        Annotated[float, Meta(ge=0)] | None, Meta(description="Centre frequency")
    ] = None
    gain_db: Annotated[
        Gain | list[Gain] | None,
        Meta(description="SoapySDR: one gain, or one for each channel. Absent: the driver's"),
    ] = None
    antenna: Annotated[
        str | list[str] | None,
        Meta(description="SoapySDR: one connector name, or one for each channel"),
    ] = None
    bandwidth_hz: Annotated[
        Annotated[float, Meta(gt=0, le=1e11)] | None,
        Meta(description="SoapySDR: the analogue filter. Absent: the driver's"),
    ] = None
    lo_offset_hz: LoOffset = 0.0
    clock_source: ClockSource = None
    time_source: TimeSource = None
    stream_args: StreamArgs = ""
    socket: Annotated[
        Literal["sub", "pull"],
        Meta(description="ZeroMQ: `sub` reads a PUB Sink, `pull` a PUSH Sink"),
    ] = "sub"
    tags: Annotated[
        bool | None, Meta(description="ZeroMQ: the sink's Pass Tags. Absent: as the stream shows")
    ] = None
    timeout_s: Annotated[
        Annotated[float, Meta(gt=0, le=3600)],
        Meta(description="A live source that is silent for this long is opened again"),
    ] = 2.0
    full_scale: Annotated[
        Annotated[float, Meta(gt=0, le=1e12)] | None,
        Meta(
            description="The magnitude of I or Q at which the converter clips, with 1.0 as the "
            "format's own: 0.0625 for 12 bits in int16. Absent: it is found from the samples"
        ),
    ] = None
