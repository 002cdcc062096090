"""Cutting bursts short on purpose, and timing their ends in the received samples."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from sdr_cr.arrays import Complex64, to_complex64
from sdr_cr.messages import SCHEMA, Beam, Decision, Onset
from sdr_cr.runtime.checkup.listening import EXCERPT_SAMPLES, EXCERPTS
from sdr_cr.runtime.pipeline import Pipeline
from sdr_cr.sources.base import Block

_LEVEL_SAMPLES = 256  # the level of a burst, or of the quiet after it, is taken over this many
_LEAST_DROP = 2.0  # a burst whose end lowers the power by less than this factor cannot be timed
_FRAMES_PER_EXCERPT = 4


class Probe:
    """Once a burst's pilot and a little of its data are in, it sends an onset that allows no power.

    That only ever lowers what the decision allowed.
    """

    def __init__(self, pipeline: Pipeline, send: Callable[[Onset], None], margin_samples: int):
        self.frames: list[tuple[Decision, Beam | None]] = []
        self.reactions_s: list[float] = []  # infinite if the burst ran to its end
        self.excerpts: list[Complex64] = []  # of bursts
        self._receiver, self._send, self._margin_samples = pipeline.receiver, send, margin_samples
        self._decision: Decision | None = None
        self._delay: int | None = None  # of this frame's pilot, while its burst is being timed
        self._cut_sample: int | None = None
        self._powers: list[NDArray[np.float32]] = []  # of each sample from just before the cut on
        self._onsets = 0
        pipeline.hooks.decision.append(self._note_decision)
        pipeline.hooks.beam.append(self._note_beam)
        pipeline.hooks.block.append(self._note_block)
        pipeline.hooks.frame.append(lambda decision, beam: self.frames.append((decision, beam)))

    def _note_decision(self, decision: Decision) -> None:
        self._decision, self._delay, self._cut_sample, self._powers = decision, None, None, []

    def _note_beam(self, beam: Beam) -> None:
        if self._decision is not None and self._decision.occupancy != "busy":
            self._delay = beam.delay_samples

    def _note_block(self, block: Block) -> None:
        decision, position = self._decision, self._receiver.position
        if block.gap or block.lost_samples:
            self._delay = None
        if decision is None or self._delay is None or not len(block.samples):
            return
        samples = to_complex64(block.samples)
        frame_end = decision.start_sample + decision.frame_samples
        if self._cut_sample is None:
            burst = decision.start_sample + decision.sensing_samples + decision.guard_samples
            in_burst = min(position - burst - self._delay, len(samples))
            if frame_end - position <= self._margin_samples or in_burst < 2 * _LEVEL_SAMPLES:
                return
            self._cut(decision, position)
            if len(self.excerpts) < min(EXCERPTS, self._onsets / _FRAMES_PER_EXCERPT):
                self.excerpts.append(samples[-min(in_burst, EXCERPT_SAMPLES) :].copy())
            samples = samples[-_LEVEL_SAMPLES:]
        values = samples.view(np.float32)
        self._powers.append(np.einsum("ij,ij->i", values, values))
        if position == frame_end:
            self._time_the_end(decision, self._delay)
            self._delay = None

    def _cut(self, decision: Decision, position: int) -> None:
        self._send(
            Onset(
                schema=SCHEMA,
                run_id=decision.run_id,
                sequence=self._onsets,
                frame=decision.frame,
                start_sample=decision.start_sample,
                onset_sample=position,
                quiet_sample=position,
                onset_power_scale=0.0,
            )
        )
        self._cut_sample, self._onsets = position, self._onsets + 1

    def _time_the_end(self, decision: Decision, delay: int) -> None:
        """The burst ends where the sum of the power, less a level between on and off, peaks."""
        powers = np.concatenate(self._powers)
        on, after = powers[:_LEVEL_SAMPLES].mean(), powers[_LEVEL_SAMPLES:]
        whole = len(after) // _LEVEL_SAMPLES * _LEVEL_SAMPLES
        if not whole:
            return
        off = after[:whole].reshape(-1, _LEVEL_SAMPLES).mean(axis=1).min()
        if on < _LEAST_DROP * off:
            return
        end = int(np.cumsum(after - (on + off) / 2).argmax()) + 1
        uncut_end = len(after) - self._margin_samples + delay - _LEVEL_SAMPLES
        self.reactions_s.append(end / decision.rate_hz if end < uncut_end else math.inf)
