"""Settings of the sample source and of the transmitter."""

from typing import Annotated

from msgspec import Meta

from sdr_cr.config.fields import Section
from sdr_cr.limits import MAX_CHANNELS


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
    frequency_hz: Annotated[
        Annotated[float, Meta(ge=0)] | None, Meta(description="Centre frequency")
    ] = None


class TransmitterSettings(Section, frozen=True):
    """The radio that `transmit` drives."""
