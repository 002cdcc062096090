"""The loop from source to receiver to outputs. It runs on one thread, so nothing is handed over."""

import logging
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from time import perf_counter, time

import numpy as np

from sdr_cr.arrays import Complex64, Samples
from sdr_cr.config import Settings
from sdr_cr.messages import Beam, Decision, Onset
from sdr_cr.noise.reference import NoiseReference
from sdr_cr.receiver.algorithms import Algorithms
from sdr_cr.receiver.equaliser import FrameData
from sdr_cr.receiver.frame_receiver import FrameReceiver
from sdr_cr.receiver.frames import Section
from sdr_cr.receiver.journal import Journal
from sdr_cr.receiver.planning import PlanRunner
from sdr_cr.receiver.quality import Quality
from sdr_cr.runtime.clock import Clock, LiveClock
from sdr_cr.runtime.tally import Tally
from sdr_cr.sources.base import Block, Skippable, Source

_SNAPSHOT_SAMPLES = 4096
_READ_SHARE = 0.125
_NOTHING = np.empty((0, 1), np.complex64)
_log = logging.getLogger(__name__)


@dataclass
class Hooks:
    """Who is told what. They are called on the stream's thread, so each must be quick."""

    decision: list[Callable[[Decision], None]] = field(default_factory=list)
    beam: list[Callable[[Beam], None]] = field(default_factory=list)
    onset: list[Callable[[Onset], None]] = field(default_factory=list)
    frame: list[Callable[[Decision, Beam | None], None]] = field(default_factory=list)
    block: list[Callable[[Block], None]] = field(default_factory=list)
    output: list[Callable[[Complex64], None]] = field(default_factory=list)
    data: list[Callable[[FrameData], None]] = field(default_factory=list)


class Pipeline:
    """`reference` gives the noise reference at the start, and again after each retune."""

    def __init__(
        self,
        settings: Settings,
        source: Source,
        clock: Clock,
        reference: Callable[[], NoiseReference | None],
        *,
        beamforms: bool = False,
        equalises: bool = False,
        runner: PlanRunner | None = None,
        algorithms: Algorithms | None = None,
        journal: Journal | None = None,
    ) -> None:
        self.source, self.clock = source, clock
        self.hooks = Hooks()
        self.tally = Tally()
        self.quality = Quality()  # of the frame that the `frame` hooks are being told of
        self.receiver = FrameReceiver(
            settings, reference(), self, on_output=self._output if beamforms else None,
            runner=runner, algorithms=algorithms, deadline_s=self._beam_deadline_s,
            journal=journal, on_data=self._data if equalises else None,
        )  # fmt: skip
        self.budget_s = settings.frame.budget_s
        self.last_data_s: float | None = None
        self.snapshot: Samples | None = None  # the heartbeat takes it, and so asks for another
        self.left_samples = 0  # of a last frame that the source did not finish
        self._reference = reference
        self._frequency_hz = source.info.frequency_hz
        self._layout = self.receiver.layout
        # While an onset may come, the stream is read in pieces that take up little of the reaction.
        reaction_samples = (settings.transmitter.reaction_s or 0) * self._layout.rate_hz
        tile = self.receiver.tile_samples
        self._watch_samples = tile * max(int(_READ_SHARE * reaction_samples) // tile, 1)
        self._since_s = 0.0  # when the samples in hand could first have been worked on
        self._device_origin: tuple[int, int] | None = None  # a position, and its time in ns
        self._pending: tuple[Decision, Beam | None] | None = None
        self._ended: list[tuple[Decision, Beam | None, Quality]] = []
        self._discard = 0  # samples of dropped frames that the source has yet to give
        self._backlog = 0  # samples to drop at the end of this frame
        self._end = self._asked_end = 0
        self._stream_end = source.info.total_samples or self._layout.frame_samples << 63

    def run(self, stop: threading.Event, frames: int | None = None) -> None:
        """Go on for `frames` frames, or until the source ends or `stop` is set."""
        receiver, source = self.receiver, self.source
        self._asked_end = (frames or 1 << 62) * self._layout.frame_samples
        self._set_end()
        try:
            while (position := receiver.position) < self._end and not stop.is_set():
                self._flag_source()
                asked_s = perf_counter()
                if self._discard and isinstance(source, Skippable):
                    source.skip(self._discard)
                    self._discard = 0
                wanted = receiver.wanted_samples
                if self.clock.paced and receiver.onset_wanted:
                    wanted = min(wanted, self._watch_samples)
                self.clock.awaited = position + wanted
                block = source.read(self._discard or min(wanted, self.clock.block_samples))
                if block is None:
                    self.left_samples = receiver.position % self._layout.frame_samples
                    self._pending = None
                    break
                self._take(block, asked_s)
        finally:
            if self._pending is not None:  # it was published, so the log must have it
                self._ended.append((*self._pending, Quality()))
                self._pending = None
            self._pass_on_frames()

    def _set_end(self) -> None:
        """Stop after a capture's last whole frame, which each gap moves further on."""
        left = self._stream_end % self._layout.frame_samples
        self._end = min(self._asked_end, self._stream_end - left)
        self.left_samples = left if self._end < self._asked_end else 0

    def _beam_deadline_s(self) -> float:
        return self._since_s + self.budget_s if self.clock.paced else math.inf

    def _flag_source(self) -> None:
        if not self.source.info.loss_visible and isinstance(self.clock, LiveClock):
            self.receiver.raise_flag("loss_unobservable")

    def _take(self, block: Block, asked_s: float) -> None:
        receiver, samples = self.receiver, block.samples
        if block.retuned or block.frequency_hz is not None:
            self._frequency_hz = block.frequency_hz
        if block.lost_samples or block.gap or block.retuned or block.reopened:
            self._take_break(block)
        position = receiver.position
        if block.frequency_hz is not None or not position:  # for a recording's metadata
            news = Block(
                _NOTHING, device_time_ns=block.device_time_ns, frequency_hz=block.frequency_hz
            )
            for hook in self.hooks.block:
                hook(news)
        if not len(samples):
            self._pass_on_frames()
            return
        if block.device_time_ns is not None:
            self._device_origin = position - self._discard, block.device_time_ns
        delay_s = self.clock.arrived(position - self._discard + len(samples), asked_s)
        started_s = self.last_data_s = perf_counter()
        while len(samples) and receiver.position < self._end:
            if self._discard:
                count = min(self._discard, len(samples))
                samples, self._discard = samples[count:], self._discard - count
                continue
            wanted = receiver.wanted_samples
            piece = samples if wanted >= len(samples) else samples[:wanted]
            self._since_s = perf_counter() - delay_s
            receiver.feed(piece)
            self._after(piece)
            if piece is samples:
                break
            samples = samples[wanted:]
        self.tally.working_s += perf_counter() - (started_s if self.clock.paced else asked_s)

    def _take_break(self, block: Block) -> None:
        """Deal with what happened before a block's samples. The grid starts at the first sample."""
        receiver = self.receiver
        self._device_origin = None
        if not receiver.position:
            return
        self._since_s = perf_counter()
        self._stream_end += block.lost_samples
        self._set_end()
        dropped = min(block.lost_samples, self._discard)
        self._discard -= dropped
        lost = min(block.lost_samples - dropped, max(self._end - receiver.position, 0))
        if lost or block.gap:
            self.tally.lose(lost, known=not block.gap)
            receiver.lose(lost)
        if block.retuned:
            receiver.retune(self._reference())
        elif block.reopened:
            receiver.reopened()
        self._pass_on_frames()
        for hook in self.hooks.block:
            hook(replace(block, samples=_NOTHING, lost_samples=lost))

    def _after(self, piece: Samples) -> None:
        """All that can wait until the piece's messages are out."""
        self.tally.counts.samples += len(piece)
        for hook in self.hooks.block:
            hook(Block(piece))
        if self.snapshot is None and len(piece) >= min(256, self._layout.frame_samples // 4):
            self.snapshot = piece[:_SNAPSHOT_SAMPLES].copy()
        receiver, ended = self.receiver, self._ended
        # Not just before a short window, whose decision would wait; listening has no other time.
        if ended and (receiver.section == Section.DATA or self._layout.listen or len(ended) > 1):
            self._pass_on_frames()
            self._backlog = self._backlog or self.clock.backlog_samples(receiver.position)
        if self._backlog and receiver.position % self._layout.frame_samples == 0:
            self._drop_frames(self._backlog)
            self._backlog = 0

    def _drop_frames(self, backlog_samples: int) -> None:
        length, position = self._layout.frame_samples, self.receiver.position
        frames = min(-(-backlog_samples // length), (self._end - position) // length)
        if frames <= 0:
            return
        if not self.tally.dropped_frames:
            _log.warning(
                "The run has fallen %.0f ms behind, and is dropping whole frames to catch up. "
                "Lower the sample rate or the channel count, or lengthen frame.duration_s.",
                1e3 * backlog_samples / self._layout.rate_hz,
            )
        self._discard = frames * length
        self.tally.dropped_frames += frames
        self.tally.lose(self._discard, known=True)
        self.receiver.lose(self._discard)
        for hook in self.hooks.block:
            hook(Block(_NOTHING, self._discard))

    def _pass_on_frames(self) -> None:
        for decision, beam, quality in self._ended:
            self.quality = quality
            self.tally.frame(decision, beam)
            self.tally.measured(quality)
            for hook in self.hooks.frame:
                hook(decision, beam)
        self._ended.clear()

    def _output(self, samples: Complex64) -> None:
        for hook in self.hooks.output:
            hook(samples)

    def _data(self, data: FrameData) -> None:
        for hook in self.hooks.data:
            hook(data)

    def decision(self, decision: Decision) -> None:
        timing, now_s = decision.timing, perf_counter()
        timing.latency_s = latency_s = now_s - self._since_s
        if self.clock.paced:
            start, rate_hz = decision.start_sample, decision.rate_hz
            timing.frequency_hz = self._frequency_hz
            if self.clock.placed:
                timing.frame_start_unix_s = time() - now_s + self.clock.origin_s + start / rate_hz
            if self._device_origin is not None:
                position, time_ns = self._device_origin
                timing.device_time_ns = time_ns + round((start - position) * 1e9 / rate_hz)
            if latency_s > self.budget_s:
                decision.flags.append("late")
        for hook in self.hooks.decision:
            hook(decision)
        self._pending = decision, None

    def beam(self, beam: Beam) -> None:
        beam.timing.beam_latency_s = perf_counter() - self._since_s
        for hook in self.hooks.beam:
            hook(beam)
        if self._pending is not None:
            self._pending = self._pending[0], beam

    def onset(self, onset: Onset) -> None:
        onset.timing.latency_s = perf_counter() - self._since_s
        for hook in self.hooks.onset:
            hook(onset)
        self.tally.counts.onsets += 1

    def frame_end(self) -> None:
        if self._pending is not None:
            self._ended.append((*self._pending, self.receiver.quality))
        self._pending = None
