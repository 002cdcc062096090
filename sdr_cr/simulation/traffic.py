"""When the simulated primary is on."""

import math
from itertools import chain, repeat
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

Spans = list[tuple[int, int]]  # samples from the frame's start, each end excluded; rising
_STRATA = 100
_MOST_SPANS = 4096  # in one frame; bursts shorter than that allows are lengthened


def on_samples(spans: Spans, start: int, stop: int) -> int:
    """Return how many of these samples the spans cover."""
    return sum(max(min(off, stop) - max(on, start), 0) for on, off in spans)


def union(several: list[Spans]) -> Spans:
    """Return when any of several primaries is on."""
    joined: Spans = []
    for on, off in sorted(span for spans in several for span in spans):
        if joined and on <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(joined[-1][1], off)
        else:
            joined.append((on, off))
    return joined


class Traffic(Protocol):
    def spans(self, frame: int) -> Spans:
        """Return when the primary is on in this frame. Frames are asked for in rising order."""


class FrameTraffic:
    """The paper's primary, which is drawn anew for each frame.

    In the share `switching` of the frames it is drawn once more, at a random time.
    """

    def __init__(
        self, random: np.random.Generator, frame_samples: int, activity: float, switching: float
    ) -> None:
        self._random, self._length = random, frame_samples
        self._activity, self._switching = activity, switching
        self._strata: list[int] = []

    def spans(self, frame: int) -> Spans:
        first, switches, second, when = self._random.random(4).tolist()
        # Stratified, in random order, so that a short run has the activity that was asked for.
        self._strata = self._strata or self._random.permutation(_STRATA).tolist()
        before = (self._strata.pop() + first) / _STRATA < self._activity
        after = second < self._activity if switches < self._switching else before
        switch = int(when * self._length)
        start, stop = 0 if before else switch, self._length if after else switch
        return [(start, stop)] if stop > start and (before or after) else []


class BurstTraffic:
    """Exponential on and off times, which start at any sample."""

    def __init__(
        self,
        random: np.random.Generator,
        frame_samples: int,
        activity: float,
        mean_on_samples: float,
    ) -> None:
        self._random, self._length, self._activity = random, frame_samples, activity
        mean_on = max(mean_on_samples, frame_samples * activity / _MOST_SPANS)
        self._means = {
            True: mean_on if activity < 1 else np.inf,
            False: mean_on * (1 - activity) / activity if activity else np.inf,
        }
        self._on = bool(random.random() < activity)
        self._switch = self._stay()  # the stream index of the next change
        self._frame = 0

    def _stay(self) -> float:
        return float(self._random.standard_exponential() * self._means[self._on])

    def spans(self, frame: int) -> Spans:
        if frame > self._frame:  # frames were skipped, and exponential times have no memory
            memory = self._means[True] * (1 - self._activity) if self._activity < 1 else np.inf
            if self._random.standard_exponential() * memory < (frame - self._frame) * self._length:
                self._on = bool(self._random.random() < self._activity)
            self._switch = frame * self._length + self._stay()
        self._frame, origin = frame + 1, frame * self._length
        found, at = [], 0
        while True:
            until = int(min(self._switch - origin, self._length))
            if self._on and until > at:
                found.append((at, until))
            if until == self._length:
                return found
            self._on, at = not self._on, until
            self._switch += self._stay()


class PacketTraffic:
    """Packets of one length, which fall due with exponential gaps, and queue if they must wait."""

    def __init__(
        self, random: np.random.Generator, frame_samples: int, activity: float, samples: float
    ) -> None:
        self._random, self._length = random, frame_samples
        self._packet = max(round(samples), math.ceil(frame_samples / _MOST_SPANS))
        self._mean_gap = self._packet * (1 - activity) / activity if activity else math.inf
        self._next_due = self._gap()  # counted from the start of the next frame
        self._next_frame = 0
        # At the frame's start and end: the packets that wait, and the samples left of one on air.
        self._before = self._after = (0, 0)
        self.due: list[int] = []  # when this frame's packets would start, if nothing held them up
        self.held_up = 0  # how many of those do not start then

    def _gap(self) -> float:
        return float(self._random.standard_exponential() * self._mean_gap)

    def spans(self, frame: int) -> Spans:
        """Return the packets of a frame in which the channel stays clear."""
        found: Spans = []
        for _ in range(self._next_frame, frame + 1):
            self._before, self.due = self._after, []
            while self._next_due < self._length:
                self.due.append(int(self._next_due))
                self._next_due += self._packet + self._gap()
            self._next_due -= self._length
            found = self.defer(0, 0)
        self._next_frame = frame + 1
        return found

    def defer(self, start: int, stop: int) -> Spans:
        """Return the same frame's packets if none may begin in these samples."""
        waiting, free = self._before
        found = [(0, min(free, self._length))] if free else []
        left, self.held_up = waiting + len(self.due), len(self.due)
        for due in chain(repeat(-1, waiting), self.due):
            on = stop if start <= max(due, free) < stop else max(due, free)
            if on >= self._length:
                break
            free, left = on + self._packet, left - 1
            found.append((on, min(free, self._length)))
            self.held_up -= on == due
        self._after = left, max(free - self._length, 0)
        return found


class LockedTraffic:
    """A primary that is on for the middle of every frame, but for what a long window takes."""

    def __init__(self, frame_samples: int, activity: float) -> None:
        self.on = round(frame_samples * (1 - activity) / 2)
        self._off = self.on + round(frame_samples * activity)

    def spans(self, frame: int) -> Spans:
        """Return nothing, since the window has yet to end."""
        return []

    def after(self, window_samples: int) -> Spans:
        on = max(self.on, window_samples)
        return [(on, self._off)] if on < self._off else []


class TraceTraffic:
    """Recorded ``(n, 2)`` spans in samples, from the trace's `first_frame` on, and round again."""

    def __init__(
        self, spans: NDArray[np.int64], period_samples: int, frame_samples: int, first_frame: int
    ) -> None:
        self._spans, self._length, self._first_frame = spans, frame_samples, first_frame
        self._period = max(period_samples, frame_samples)

    def spans(self, frame: int) -> Spans:
        origin = (self._first_frame + frame) * self._length % self._period
        found = []
        for start in (origin, origin - self._period):
            first = np.searchsorted(self._spans[:, 1], start, "right")
            last = np.searchsorted(self._spans[:, 0], start + self._length)
            clipped = np.clip(self._spans[first:last] - start, 0, self._length).tolist()
            found += [(on, off) for on, off in clipped if off > on]
        return found
