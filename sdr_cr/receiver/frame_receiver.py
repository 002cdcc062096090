"""The receiver: it hands each section of a frame to its stage, and makes the messages."""

import math
import time
import uuid
from collections import deque
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from sdr_cr.arrays import Complex, Complex64, Samples
from sdr_cr.config import Settings
from sdr_cr.messages import SCHEMA, Beam, Decision, Plan
from sdr_cr.noise.reference import NoiseReference
from sdr_cr.receiver.algorithms import Algorithms, private_copy
from sdr_cr.receiver.band import Band
from sdr_cr.receiver.data import DataPath, DataSummary
from sdr_cr.receiver.frames import Ends, FrameCutter, Section
from sdr_cr.receiver.pilot import PilotSearch
from sdr_cr.receiver.planning import OnTheSpot, PlanRunner
from sdr_cr.receiver.requests import Change, NewChannel

_SOLVE_MEMORY_FRAMES = 8  # for the forecast of a solve's time


class Sink(Protocol):
    """Takes a frame's messages, each as soon as it is known."""

    def decision(self, decision: Decision) -> None: ...

    def beam(self, beam: Beam) -> None: ...

    def frame_end(self) -> None: ...


class ReceiverState(NamedTuple):
    """A snapshot that any thread may take."""

    plan: Plan
    outage_target: float
    activity: float
    reference: NoiseReference | None
    data: DataSummary | None


class FrameReceiver:
    """Replay, live radio, simulator and the public `Receiver` all drive this one object.

    `on_output` gets ``w^H x`` of each data section. `deadline_s` returns the time, on
    `time.perf_counter`, by which a beam is due. By default, plans are made on the spot.
    """

    def __init__(
        self,
        settings: Settings,
        reference: NoiseReference | None,
        sink: Sink,
        *,
        algorithms: Algorithms | None = None,
        on_output: Callable[[Complex64], None] | None = None,
        runner: PlanRunner | None = None,
        deadline_s: Callable[[], float] = lambda: math.inf,
    ) -> None:
        self._algorithms = algorithms = algorithms or Algorithms()
        self._band = Band(settings, reference, algorithms, runner or OnTheSpot())
        self.layout = layout = self._band.point.scenario.layout
        self.run_id = uuid.uuid4().hex
        self._peak_power_dbm = settings.secondary.peak_power_dbm
        self._sink, self._deadline_s = sink, deadline_s
        self._pilot = PilotSearch(settings, layout)
        keeps_output = algorithms.on_frame is not None
        self._data = DataPath(layout.channels, on_output, keeps_output=keeps_output)
        self._nothing = np.empty((0, layout.channels), np.complex64)
        self._mail: deque[list[Change]] = deque()
        self._known_channel: Complex | None = None
        self._standing_flags: list[str] = []
        self._sequence = 0
        self._gap = False  # since the last decision
        self._user_failed = False  # likewise
        self._solve_s = 0.0
        self._window_samples = self._band.next_window_samples  # as last announced
        self._prepared: Decision | None = None  # of the frame to come
        self._cutter = FrameCutter(layout.frame_samples, self)

    # What drives the receiver uses these.

    @property
    def position(self) -> int:
        """The stream index of the next sample, counting lost ones."""
        return self._cutter.position

    @property
    def section(self) -> Section:
        return self._cutter.section

    @property
    def wanted_samples(self) -> int:
        """How many more samples the next message, or the end of the frame, waits for."""
        cutter = self._cutter
        section = Section.PILOT if cutter.section == Section.GUARD else cutter.section
        return max(1, cutter.ends[section] - cutter.position)

    def state(self) -> ReceiverState:
        band, point = self._band, self._band.point
        target = point.scenario.outage_target
        return ReceiverState(point.plan, target, band.activity, point.reference, self._data.summary)

    def feed(self, samples: Samples) -> None:
        """Take the next samples, in a layout of `sdr_cr.arrays`."""
        self._cutter.feed(samples)

    def lose(self, count: int) -> None:
        """Note that samples are missing here: `count`, or 0 if their number is not known.

        The frame grid stays true. A frame that is lost whole gets no decision.
        """
        self._cutter.lose(count)

    def pass_over(self) -> int:
        """Go past a guard or data section, which no message depends on; return its samples."""
        if self.section not in (Section.GUARD, Section.DATA):
            return 0
        return self._cutter.pass_over()

    def retune(self, reference: NoiseReference | None) -> None:
        """Drop all that was learned. Until a plan for `reference` is in force, nothing is idle."""
        self._band.retune(reference)
        self._known_channel = None
        if self._cutter.between_frames:
            self._cutter.begin_frame()
        else:
            self.lose(0)

    def raise_flag(self, flag: str) -> None:
        """Put `flag` on every decision from now on."""
        if flag not in self._standing_flags:
            self._standing_flags.append(flag)

    def post(self, changes: list[Change]) -> None:
        """Leave changes to be made together before the next beam. Any thread may call this."""
        self._mail.append(changes)

    # The cutter calls these.

    def begin_frame(self, start: int) -> Ends:
        if self._prepared is None or self._prepared.start_sample != start:
            self._prepared = self._prepare(start)
        self._decision, self._prepared = self._prepared, None
        self._pilot.start()
        window_end, frame_end = start + self._window_samples, start + self.layout.frame_samples
        pilot_start = window_end + self.layout.guard_samples
        search_end = pilot_start + len(self.layout.pilot) + self._pilot.late_samples
        search_start = pilot_start - self._pilot.early_samples
        return Ends(window_end, search_start, min(search_end, frame_end), frame_end)

    def take(self, section: Section, samples: Samples, last: bool) -> None:
        if section == Section.SENSE:
            self._band.sense(samples, last)
        elif section == Section.PILOT:
            self._pilot.add(samples)
        elif section == Section.DATA:
            self._data.add(samples, last)

    def miss(self, section: Section, count: int, last: bool) -> None:
        self._gap = True
        if section == Section.PILOT:
            self._pilot.lose()
        elif last:
            self.take(section, self._nothing, last)

    def end(self, section: Section) -> None:
        if section == Section.SENSE:
            self._decide()
        elif section == Section.PILOT:
            self._form_beam()
            # Now, while nothing is waiting, and not between the data and the next window.
            self._prepared = self._prepare(self._cutter.ends.data)
        elif section == Section.DATA:
            self._end_frame()

    def _read_mail(self) -> None:
        while self._mail:
            for change in self._mail.popleft():
                if isinstance(change, NewChannel):
                    self._known_channel = change.channel
                else:
                    self._band.change_primary(change.link, change.outage_target)

    def _prepare(self, start: int) -> Decision:
        """Do all for the frame at sample `start` that does not depend on its samples."""
        layout, band, frame = self.layout, self._band, start // self.layout.frame_samples
        band.prepare(frame, self._window_samples)
        return Decision(
            schema=SCHEMA,
            run_id=self.run_id,
            sequence=self._sequence,
            frame=frame,
            start_sample=start,
            rate_hz=layout.rate_hz,
            frame_samples=layout.frame_samples,
            sensing_samples=self._window_samples,
            guard_samples=layout.guard_samples,
            pilot_samples=len(layout.pilot),
            next_sensing_samples=band.next_window_samples,
            occupancy="unknown",
            energy_dbfs=None,
            threshold_dbfs=None,
            noise_dbfs=None,
            power_scale=0.0,
            power_dbm=None,
            predicted_outage=band.point.plan.outage,
            outage_target=band.point.scenario.outage_target,
            flags=list(band.point.flags),
        )

    def _decide(self) -> None:
        decision, plan = self._decision, self._band.point.plan
        reading = self._band.judge(self._gap)
        decision.flags += self._standing_flags + reading.flags
        decision.occupancy = reading.occupancy
        decision.energy_dbfs = reading.energy_dbfs
        decision.threshold_dbfs = reading.threshold_dbfs
        decision.noise_dbfs = reading.noise_dbfs
        self._set_power(plan.power_idle if reading.occupancy == "idle" else plan.power_busy)
        self._apply_user_limits(plan.power_busy)
        self._sink.decision(decision)

        self._gap = False
        self._sequence += 1
        self._window_samples = decision.next_sensing_samples
        self._band.learn()

    def _set_power(self, power: float) -> None:
        self._decision.power_scale = power
        self._decision.power_dbm = self._peak_power_dbm + 10 * math.log10(power) if power else None

    def _apply_user_limits(self, busy_power: float) -> None:
        """Let the policy lower the power. If a user's function failed, allow the busy power.

        A beamformer and `on_frame` run after their own frame's decision is out, so it is the next
        decision that their failure lowers.
        """
        decision, failed, self._user_failed = self._decision, self._user_failed, False
        if self._algorithms.policy is not None:
            wanted = self._algorithms.policy.call(private_copy(decision))
            if wanted is None:
                failed = True
            else:
                self._set_power(min(decision.power_scale, wanted))
        if failed:
            self._set_power(min(decision.power_scale, busy_power))
            if "user_error" not in decision.flags:
                decision.flags.append("user_error")

    def _form_beam(self) -> None:
        """If the solve would end after its deadline, the matched filter stands in for it."""
        self._read_mail()
        decision, pilot, noise = self._decision, self._pilot, self._band.noise
        started_s = time.perf_counter()
        late = started_s + self._solve_s > self._deadline_s()
        self._beam = beam = Beam(
            schema=SCHEMA,
            run_id=self.run_id,
            sequence=decision.sequence,
            frame=decision.frame,
            start_sample=decision.start_sample,
            flags=pilot.flags + (["late"] if late else []),
        )
        searched = pilot.samples
        # While the DC offset is a guess from one window, a longer search knows it better itself.
        guessed = (
            not noise.dc_known and decision.sensing_samples < self.position - self._search_start
        )
        fit = pilot.find(None if guessed else noise.dc, hurried=late)
        if fit is not None and fit.found:
            beam.delay_samples = fit.lag - pilot.early_samples
            beam.carrier_offset_hz = fit.cycles_per_sample * self.layout.rate_hz
        steering = self._band.steer(decision.power_scale, fit, self._known_channel, late=late)
        beam.sinr_db, beam.expected_rate = steering.sinr_db, steering.expected_rate
        beam.eigenvalues_dbfs = steering.eigenvalues_dbfs
        if steering.weights is not None:
            beam.weights = [(weight.real, weight.imag) for weight in steering.weights.tolist()]
        elif not self.layout.listen:
            beam.flags.append("no_pilot")
        if steering.user_error:
            beam.flags.append("user_error")
            self._user_failed = True
        # A late frame lowers the forecast too, so that one slow solve cannot bar all the rest.
        spent_s = 0.0 if late else time.perf_counter() - started_s
        self._solve_s += (spent_s - self._solve_s) / _SOLVE_MEMORY_FRAMES
        self._sink.beam(beam)

        if not self.layout.listen:
            self._data.start(noise.dc, steering.weights)
            if searched is not None:  # the search reaches into the data
                self._data.add(searched[pilot.early_samples + len(self.layout.pilot) :], last=True)

    @property
    def _search_start(self) -> int:
        return self._cutter.ends.guard

    def _end_frame(self) -> None:
        output = self._data.finish()
        if (on_frame := self._algorithms.on_frame) is not None:
            self._user_failed |= (
                on_frame.call(private_copy(self._decision), self._beam, output) is None
            )
        self._sink.frame_end()
