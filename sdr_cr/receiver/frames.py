"""The frame machine: it cuts the stream into sections and hands each to its stage."""

import math
import uuid
from collections.abc import Callable
from typing import Protocol

import numpy as np

from sdr_cr.arrays import Complex, Complex64, Samples, to_complex64
from sdr_cr.config import Settings
from sdr_cr.dsp.moments import Moments
from sdr_cr.dsp.simd.sweep import count_clipped
from sdr_cr.messages import SCHEMA, Beam, Decision
from sdr_cr.noise.reference import NoiseReference
from sdr_cr.receiver.combiner import Combiner, Context
from sdr_cr.receiver.estimates import Estimates
from sdr_cr.receiver.planning import OnTheSpot, Planner, Planning
from sdr_cr.receiver.references import Learner
from sdr_cr.receiver.revision import Evidence
from sdr_cr.receiver.sensor import Sensor

_SENSE, _GUARD, _PILOT, _DATA = range(4)
_RELEARN_WINDOWS = 64  # far under a learned floor for this long: it was a signal


class Sink(Protocol):
    """Takes a frame's messages, each as soon as it is known."""

    def decision(self, decision: Decision) -> None: ...

    def beam(self, beam: Beam) -> None: ...

    def frame_end(self) -> None: ...


class FrameReceiver:
    """Replay, live radio, simulator and the public `Receiver` all drive this one object.

    `on_output` gets ``w^H x`` of each data section, in pieces that are valid during the call; a
    frame with no weights gives zeros. By default, plans are made on the spot.
    """

    def __init__(
        self,
        settings: Settings,
        reference: NoiseReference | None,
        sink: Sink,
        *,
        on_output: Callable[[Complex64], None] | None = None,
        planner: Planner | None = None,
    ) -> None:
        self.planning = Planning(settings, reference, planner or OnTheSpot())
        self.layout = layout = self.planning.point.scenario.layout
        self.run_id = uuid.uuid4().hex
        self.position = 0  # index of the next sample
        self.deadline_s = math.inf  # for a beam, on `time.perf_counter`
        self.standing_flags: list[str] = []  # put on every decision
        self.combiner = Combiner(settings, layout)
        self.last_data: tuple[Complex, int, Complex | None] | None = None  # scatter, count, weights
        self._settings, self._sink = settings, sink
        self._data = Moments(layout.channels, on_output)
        self._searched = np.empty(
            (
                self.combiner.early_samples + len(layout.pilot) + self.combiner.late_samples,
                layout.channels,
            ),
            np.complex64,
        )
        self._sequence = 0
        self._gap = self._pilot_gap = False
        self._retuning = False
        self._unswept: Samples | None = None
        self._weights: Complex | None = None
        self._announced = self.planning.point.plan.sensing_samples
        self._forget()
        self._prepare_frame(0)
        self._start_frame()

    @property
    def wanted_samples(self) -> int:
        """How many more samples the next message, or the end of the frame, waits for."""
        section = _PILOT if self._section == _GUARD else self._section
        return max(1, self._ends[section] - self.position)

    @property
    def in_data(self) -> bool:
        return self._section == _DATA

    @property
    def next_window_samples(self) -> int:
        """In a data section: the length of the sensing window that follows it."""
        return self._announced

    def feed(self, samples: Samples) -> None:
        """Take the next samples, in a layout of `sdr_cr.arrays`."""
        while count := len(samples):
            section = self._section
            room = self._ends[section] - self.position
            last = room <= count
            part = samples if room >= count else samples[:room]
            self.position += len(part)
            if section == _SENSE:
                self._sensor.window.add(part, last)
                if self._learner is not None:
                    self._learner.add(part, last)
            elif section == _PILOT:
                end = self.position - self._ends[_GUARD]
                self._searched[end - len(part) : end] = to_complex64(part)
            elif section == _DATA:
                if 0 < self._announced <= count - room:
                    self._unswept = part  # the next window is here too, and its decision goes first
                else:
                    self._data.add(part, last)
            if last:
                self._end_sections()
            if room >= count:
                return
            samples = samples[room:]

    def lose(self, count: int) -> None:
        """Note that samples are missing here: `count`, or 0 if their number is not known.

        The frame grid stays true. A frame that is lost whole gets no decision.
        """
        end, length = self.position + count, self.layout.frame_samples
        while True:
            self._gap = True
            self._pilot_gap |= self._section == _PILOT
            if self.position % length == 0 and end - self.position >= length:
                self.position = end - end % length
                self._prepare_frame(self.position)
                self._start_frame()
            if self.position == end:
                return
            self._advance(end)

    def pass_over(self) -> int:
        """Go past a guard or data section, which no message depends on; return its samples."""
        start = self.position
        if self._section in (_GUARD, _DATA):
            self._advance(self._ends[self._section])
        return self.position - start

    def retune(self, reference: NoiseReference | None) -> None:
        """Drop all that was learned. Until a plan for `reference` is in force, nothing is idle."""
        self.planning.change_reference(reference)
        self._retuning = True
        self.combiner.known_channel = None
        if self.position % self.layout.frame_samples == 0:
            self._prepare_frame(self.position)
            self._start_frame()
        else:
            self.lose(0)

    def _advance(self, end: int) -> None:
        self.position = min(end, self._ends[self._section])
        if self.position == self._ends[self._section]:
            if self._section in (_SENSE, _DATA):
                moments = self._data if self._section == _DATA else self._sensor.window
                moments.add(self._searched[:0], last=True)
            self._end_sections()

    def _end_sections(self) -> None:
        """End this section, and the empty ones that follow it in this frame."""
        while self._ends[self._section] == self.position:
            if self._section == _SENSE:
                self._decide()
            elif self._section == _PILOT:
                self._form_beam()
                # Now, while nothing is waiting, and not between the data and the next window.
                self._prepare_frame(self._ends[_DATA])
            elif self._section == _DATA:
                if self._unswept is None:
                    self._keep_data()
                self._sink.frame_end()
                self._start_frame()
                return
            self._section += 1

    def _keep_data(self) -> None:
        if self._data.count > 1:
            self.last_data = self._data.sums[:-1].copy(), self._data.count, self._weights

    def _forget(self) -> None:
        point = self.planning.point
        self._sensor = Sensor(self._settings, point)
        self.estimates = Estimates(self.layout.channels, self._settings.primary.activity)
        learns = point.noise is None and self._settings.sensing.learn_noise
        self._learner = Learner(self._settings, self.layout) if learns else None

    def _start_frame(self) -> None:
        self._ends, self._section, self._pilot_gap = self._next_ends, _SENSE, False

    def _prepare_frame(self, start: int) -> None:
        """Do all for the frame at sample `start` that does not depend on its samples."""
        layout, planning = self.layout, self.planning
        frame, old = start // layout.frame_samples, planning.point
        if self._learner is not None and self._learner.full:
            if planning.learn_reference(frame, self._learner.reference):
                self._learner = Learner(self._settings, layout)
        elif self._sensor.low_windows == _RELEARN_WINDOWS and old.noise_origin == "learned":
            self._sensor.low_windows = 0
            planning.change_reference(None)
        planning.start_frame(frame, self._announced, self._evidence)
        point = planning.point
        if point is not old:
            self._sensor.tracker.window_changed()
            if self._retuning or point.reference is not old.reference:
                self._retuning = False
                self._forget()
        self._sensor.start()
        pilot_start = start + self._announced + layout.guard_samples
        frame_end = start + layout.frame_samples
        self._data_start = pilot_start + len(layout.pilot)
        self._next_ends = (
            start + self._announced,
            pilot_start - self.combiner.early_samples,
            min(self._data_start + self.combiner.late_samples, frame_end),
            frame_end,
        )
        self._decision = Decision(
            schema=SCHEMA,
            run_id=self.run_id,
            sequence=self._sequence,
            frame=frame,
            start_sample=start,
            rate_hz=layout.rate_hz,
            frame_samples=layout.frame_samples,
            sensing_samples=self._announced,
            guard_samples=layout.guard_samples,
            pilot_samples=len(layout.pilot),
            next_sensing_samples=(planning.upcoming or point).plan.sensing_samples,
            occupancy="unknown",
            energy_dbfs=None,
            threshold_dbfs=None,
            noise_dbfs=None,
            power_scale=0.0,
            power_dbm=None,
            predicted_outage=point.plan.outage,
            outage_target=point.scenario.outage_target,
            flags=list(point.flags),
        )

    def _evidence(self) -> Evidence:
        return Evidence.of(self._sensor.tracker.evidence(), self.estimates)

    def _decide(self) -> None:
        decision, sensor, point = self._decision, self._sensor, self.planning.point
        flags = decision.flags
        flags += self.standing_flags
        if self._gap or self._retuning:
            flags.append("gap")
        decision.occupancy = occupancy = sensor.judge(point, flags)
        decision.energy_dbfs = sensor.energy_dbfs
        decision.threshold_dbfs = sensor.threshold_dbfs
        decision.noise_dbfs = sensor.noise_dbfs
        power = point.plan.power_idle if occupancy == "idle" else point.plan.power_busy
        if power > 0:
            decision.power_scale = power
            decision.power_dbm = self._settings.secondary.peak_power_dbm + 10 * math.log10(power)
        self._sink.decision(decision)

        if self._unswept is not None:
            self._data.add(self._unswept, last=True)
            self._unswept = None
            self._keep_data()
        self._gap = False
        self._sequence += 1
        self._announced = decision.next_sensing_samples
        sensor.learn(point)
        if occupancy != "unknown":
            self.estimates.count_call(occupancy == "busy", point.plan)
        if sensor.loud:
            self.estimates.sensed.add(sensor.covariance)

    def _form_beam(self) -> None:
        decision = self._decision
        beam = Beam(
            schema=SCHEMA,
            run_id=self.run_id,
            sequence=decision.sequence,
            frame=decision.frame,
            start_sample=decision.start_sample,
            flags=["gap"] if self._pilot_gap and len(self.layout.pilot) else [],
        )
        searched = None if self._pilot_gap else self._searched[: self.position - self._ends[_GUARD]]
        if searched is not None and count_clipped(searched.reshape(-1).view(np.float32), 0.0, 1.0):
            beam.flags.append("clipped")
        frame = Context(decision, self.planning.point, self._sensor, self.estimates)
        self._weights = self.combiner.form(beam, searched, frame, self.deadline_s)
        self._sink.beam(beam)
        if not self.layout.listen:
            self._data.start(
                self._sensor.tracker.dc, 0.0 if self._weights is None else self._weights
            )
            if searched is not None:  # the search reaches into the data
                self._data.add(searched[self._data_start - self._ends[_GUARD] :], last=True)
