"""The interface between the receiver and what works on its samples."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from sdr_cr.arrays import Complex, Complex64, Samples
from sdr_cr.messages import Beam, Decision, Pair
from sdr_cr.receiver.band import Band
from sdr_cr.receiver.data import DataSummary
from sdr_cr.receiver.frames import Ends, Section
from sdr_cr.receiver.pilot import Whereabouts
from sdr_cr.receiver.quality import Quality


class Noticed(NamedTuple):
    """A primary has come on after the window. The first two are stream indices."""

    quiet_sample: int  # it was seen to be off up to here
    sample: int
    weights: Complex | None  # (M,), which null it
    user_error: bool  # the user's beamformer failed to give them


OnNoticed = Callable[[Noticed], None]


class Front(Protocol):
    """It hands each section's samples to the stages of its `bands`. Calls come in this order."""

    @property
    def bands(self) -> Sequence[Band]: ...

    @property
    def tile_samples(self) -> int:
        """The stream's samples in one tile of the watch."""

    @property
    def summary(self) -> DataSummary | None: ...

    @property
    def overrun(self) -> bool:
        """Whether the secondary's bursts would reach the next window."""

    @property
    def quality(self) -> Quality:
        """As measured in the frame that has just ended."""

    @property
    def whereabouts(self) -> Whereabouts:
        """Likewise."""

    def begin_frame(self, window_end: int, frame_end: int) -> Ends:
        """Return the sections of the next frame, which depend on where the pilot is sought."""

    def take(self, section: Section, samples: Samples, last: bool) -> None: ...

    def miss(self, section: Section, count: int, last: bool) -> None: ...

    def pass_over(self, section: Section, count: int) -> None:
        """The rest of a guard or data section is like the last samples, as in a simulation."""

    def decided(self, decision: Decision) -> None:
        """The decision is out. Learn from its window, and start to watch."""

    def steer(self, beam: Beam, known_channel: Complex | None, *, late: bool) -> None:
        """Fill in the beam. If it is `late`, spend as little time as can be."""

    def start_data(self) -> None:
        """The beam is out. Watch and beamform what the pilot's search has held back."""

    def finish(self) -> Complex64:
        """End the frame, and return its ``(n,)`` output if that is kept."""


def pairs(weights: Complex | None) -> list[Pair] | None:
    return None if weights is None else [(x.real, x.imag) for x in weights.tolist()]
