"""Cutting the stream into the sections of its frames, and nothing else."""

from enum import IntEnum
from typing import NamedTuple, Protocol

from sdr_cr.arrays import Samples


class Section(IntEnum):
    """The parts of a frame, in order. `PILOT` is all that is searched for the pilot."""

    SENSE = 0
    GUARD = 1
    PILOT = 2
    DATA = 3


class Ends(NamedTuple):
    """The stream index at which each section of one frame ends. A section may be empty."""

    sense: int
    guard: int
    pilot: int
    data: int


class Listener(Protocol):
    def begin_frame(self, start: int) -> Ends:
        """Return the sections of the frame that starts at this stream index."""

    def take(self, section: Section, samples: Samples, last: bool) -> None:
        """Take samples of a section; `last` if they reach its end."""

    def miss(self, section: Section, count: int, last: bool) -> None:
        """Note that `count` samples of a section were lost; 0 if their number is not known."""

    def end(self, section: Section) -> None: ...


class FrameCutter:
    """Tells a `Listener` of each section in turn, however the samples are chunked."""

    def __init__(self, frame_samples: int, listener: Listener) -> None:
        self.position = 0  # the stream index of the next sample, counting lost ones
        self._frame_samples, self._listener = frame_samples, listener
        self.begin_frame()

    @property
    def between_frames(self) -> bool:
        return self.position % self._frame_samples == 0

    def begin_frame(self) -> None:
        """Start the frame at `position`, or start it again before any of it has come."""
        self.ends, self.section = self._listener.begin_frame(self.position), Section.SENSE

    def feed(self, samples: Samples) -> None:
        while count := len(samples):
            room = self.ends[self.section] - self.position
            part = samples if room >= count else samples[:room]
            self.position += len(part)
            self._listener.take(self.section, part, room <= count)
            if room <= count:
                self._end_sections()
            if room >= count:
                return
            samples = samples[room:]

    def lose(self, count: int) -> None:
        """Go past samples that are missing. The grid stays true, and whole frames are left out."""
        end, length = self.position + count, self._frame_samples
        while True:
            if self.between_frames and end - self.position >= length:
                self.position = end - end % length
                self.begin_frame()
            step = min(end, self.ends[self.section]) - self.position
            # An empty section at the very end of the loss is left for the next samples to end.
            last = self.position + step == self.ends[self.section] and self.position < end
            self.position += step
            self._listener.miss(self.section, step, last)
            if last:
                self._end_sections()
            elif self.position == end:
                return

    def pass_over(self) -> int:
        """Go to the end of this section without its samples, and return how many they were."""
        count = self.ends[self.section] - self.position
        self.position += count
        self._end_sections()
        return count

    def _end_sections(self) -> None:
        """End this section, and the empty ones that follow it in this frame."""
        while self.ends[self.section] == self.position:
            self._listener.end(self.section)
            if self.section == Section.DATA:
                self.begin_frame()
                return
            self.section = _NEXT[self.section]


_NEXT = (Section.GUARD, Section.PILOT, Section.DATA)
