"""The protocol that every source of samples follows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import numpy as np

from sdr_cr.arrays import Complex64, Samples


@dataclass(frozen=True, kw_only=True)
class SourceInfo:
    """What an open source knows of itself."""

    name: str
    rate_hz: float
    channels: int
    sample_type: np.dtype[Any] = field(default_factory=lambda: np.dtype(np.complex64))
    frequency_hz: float | None = None
    total_samples: int | None = None  # per channel, if known
    loss_visible: bool = True  # whether lost samples would be noticed
    on_demand: bool = False  # it makes samples when asked for them, without a clock or an end
    keeps_phases: bool = True  # whether the channels' phases are the same each time it is opened
    radio: Mapping[str, Any] = field(default_factory=dict)  # as read back; keys a calibration
    versions: Mapping[str, str] = field(default_factory=dict)  # of libraries and drivers


@dataclass(slots=True)
class Block:
    """Consecutive samples, valid until the next read, and what happened just before them."""

    samples: Samples  # see `sdr_cr.arrays`; of `SourceInfo.sample_type`; may be empty or read-only
    lost_samples: int = 0  # missing before this block, per channel
    gap: bool = False  # samples are missing, and `lost_samples` is at best an estimate
    retuned: bool = False  # frequency or gain changed: the noise reference no longer holds
    reopened: bool = False  # same settings, but the phases between channels are new
    device_time_ns: int | None = None  # of the first sample, if the radio's clock can be trusted
    frequency_hz: float | None = None  # from here on, where a live source has just learned it


class Source(Protocol):
    """A stream of samples, read from one thread. Notes and warnings go to `logging`."""

    @property
    def info(self) -> SourceInfo: ...

    def read(self, wanted_samples: int) -> Block | None:
        """Return the next block, or `None` at the end.

        A decision may be waiting on sample `wanted_samples`, so never wait for more than that
        many. A live source may return more if it already holds them. Return within about 0.2 s,
        with an empty block if need be, so that the caller can stop.
        """

    def close(self) -> None: ...


class Capture(Source, Protocol):
    """A recording: a source that can also be looked into out of turn, for the noise survey."""

    @property
    def tunings(self) -> Sequence[range]:
        """The stored samples that `peek` can reach, cut at each block that comes `retuned`."""

    @property
    def paths(self) -> Sequence[str]:
        """Every file that is read, so that no output overwrites one."""

    @property
    def metadata(self) -> Mapping[str, Any]:
        """SigMF's ``global`` object; empty for other formats."""

    def peek(self, start: int, count: int) -> Samples:
        """Return `count` stored samples from index `start`; `read` goes on where it was."""


@runtime_checkable
class Terminable(Protocol):
    """A source that can stand in for a radio whose inputs are terminated."""

    def quiet_samples(self) -> Complex64:
        """Return ``(n, channels)`` of the source's own noise, with no signal."""


@runtime_checkable
class Skippable(Protocol):
    """A source that can pass over samples more cheaply than it can deliver them."""

    def skip(self, count: int) -> None: ...
