"""The receiver: it hands each section of a frame to its stage, and makes the messages."""

import math
import time
import uuid
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from sdr_cr.arrays import Complex, Complex64, Samples
from sdr_cr.config import Settings
from sdr_cr.messages import SCHEMA, Beam, Decision, Onset, Pair, Plan
from sdr_cr.noise.reference import NoiseReference
from sdr_cr.receiver.algorithms import Algorithms, private_copy
from sdr_cr.receiver.band import Band
from sdr_cr.receiver.combiner import Pool, Steering
from sdr_cr.receiver.data import DataPath, DataSummary
from sdr_cr.receiver.frames import Ends, FrameCutter, Section
from sdr_cr.receiver.journal import Journal, Stage
from sdr_cr.receiver.pilot import PilotSearch
from sdr_cr.receiver.planning import OnTheSpot, PlanRunner
from sdr_cr.receiver.requests import NewChannel, NewPrimary, Request

_SOLVE_MEMORY_FRAMES = 8  # for the forecast of a solve's time


class Sink(Protocol):
    """Takes a frame's messages, each as soon as it is known."""

    def decision(self, decision: Decision) -> None: ...

    def beam(self, beam: Beam) -> None: ...

    def onset(self, onset: Onset) -> None: ...

    def frame_end(self) -> None: ...


class ReceiverState(NamedTuple):
    """A snapshot that any thread may take."""

    plan: Plan
    outage_target: float
    delivered_outage: float | None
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
        journal: Journal | None = None,
    ) -> None:
        self._algorithms = algorithms = algorithms or Algorithms()
        self._journal = journal = journal or Journal(settings)
        self._band = Band(
            settings, reference, algorithms, runner or OnTheSpot(), journal.plan_ready
        )
        self.layout = layout = self._band.point.scenario.layout
        self.run_id = uuid.uuid4().hex
        self._peak_power_dbm = settings.secondary.peak_power_dbm
        self._sink, self._deadline_s = sink, deadline_s
        self._pilot = PilotSearch(settings, layout)
        keeps_output = algorithms.on_frame is not None
        self._data = DataPath(
            layout.channels,
            self._band.tile_samples,
            self._tiles,
            on_output,
            keeps_output=keeps_output,
        )
        self._nothing = np.empty((0, layout.channels), np.complex64)
        self._reaction_s = self._band.point.scenario.reaction_s
        self._onset: Onset | None = None  # of this frame
        self._onsets = 0
        self._tiles_end = 0  # the stream index up to which the watch has been told
        self._steering = Steering()
        self._after_search: Steering | None = None  # from an onset in the pilot's section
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

    @property
    def tile_samples(self) -> int:
        return self._band.tile_samples

    @property
    def onset_wanted(self) -> bool:
        """Whether the next samples may give an onset that a transmitter is waiting for."""
        watching = self.section in (Section.GUARD, Section.DATA) and self._onset is None
        return self._reaction_s is not None and watching and self._decision.occupancy == "idle"

    def state(self) -> ReceiverState:
        band, power = self._band, self._band.power
        return ReceiverState(
            plan=power.plan,
            outage_target=power.outage_target,
            delivered_outage=power.delivered_outage,
            activity=band.activity,
            reference=band.point.reference,
            data=self._data.summary,
        )

    def feed(self, samples: Samples) -> None:
        """Take the next samples, in a layout of `sdr_cr.arrays`."""
        self._cutter.feed(samples)

    def lose(self, count: int) -> None:
        """Note that samples are missing here: `count`, or 0 if their number is not known.

        The frame grid stays true. A frame that is lost whole gets no decision.
        """
        self._cutter.lose(count)

    def pass_over(self) -> int:
        """Go to the end of a guard or data section, and return how many samples that was.

        Only a simulation may do this: it vouches that they are like the last ones that it gave.
        """
        if (section := self.section) not in (Section.GUARD, Section.DATA):
            return 0
        self.take(section, self._nothing, last=True)
        count = self._cutter.ends[section] - self.position
        self._band.watch.unchanged(count)
        self._tiles_end += count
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

    def post(self, request: Request) -> None:
        """Leave a request to be obeyed by the next message. Any thread may call this."""
        self._journal.post(request)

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
        elif section == Section.GUARD:
            self._data.before_data.add(samples, last)
        elif section == Section.PILOT:
            self._pilot.add(samples)
        else:
            self._data.add(samples, last)

    def miss(self, section: Section, count: int, last: bool) -> None:
        self._gap = True
        if section == Section.PILOT:
            self._pilot.lose()
        elif section != Section.SENSE:
            self.take(section, self._nothing, last=True)
            self._unseen(count)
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

    def _obey_requests(self, before: Stage) -> None:
        for change in self._journal.changes(self._decision.frame, before):
            if isinstance(change, NewChannel):
                self._known_channel = change.channel
            elif isinstance(change, NewPrimary):
                self._band.change_primary(change.link, change.outage_target)
            else:
                self._band.power.report(change)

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
            predicted_outage=0.0,
            outage_target=0.0,
            reaction_s=self._reaction_s,
            flags=[],
        )

    def _decide(self) -> None:
        self._obey_requests("decision")
        decision, power = self._decision, self._band.power
        plan = power.plan
        reading = self._band.judge(self._gap)
        infeasible = [] if plan.feasible else ["infeasible"]
        decision.flags += self._band.point.flags + infeasible + self._standing_flags + reading.flags
        decision.predicted_outage, decision.outage_target = plan.outage, power.outage_target
        decision.delivered_outage = power.delivered_outage
        decision.underlay_power_scale = power.underlay_power
        decision.occupancy = reading.occupancy
        decision.energy_dbfs = reading.energy_dbfs
        decision.threshold_dbfs = reading.threshold_dbfs
        decision.noise_dbfs = reading.noise_dbfs
        self._set_power(power.idle_power if reading.occupancy == "idle" else plan.power_busy)
        self._apply_user_limits(plan.power_busy)
        self._sink.decision(decision)

        self._gap = False
        self._sequence += 1
        self._window_samples = decision.next_sensing_samples
        self._band.learn(decision.start_sample, decision.sensing_samples)
        self._onset, self._steering, self._tiles_end = None, Steering(), self.position
        self._data.before_data.start(self._band.noise.dc)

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
        self._obey_requests("beam")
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
        sums, guard = self._data.before_data, None
        if sums.count > 1 and self._band.watch.guard_was_on and np.isfinite(sums.sums).all():
            guard = Pool(sums.sums[:-1] / sums.count, sums.count)
        self._steering = steering = self._band.steer(
            decision.power_scale, guard, fit, self._known_channel, late=late
        )
        beam.sinr_db, beam.expected_rate = steering.sinr_db, steering.expected_rate
        beam.eigenvalues_dbfs = steering.eigenvalues_dbfs
        beam.weights = _pairs(steering.weights)
        if beam.weights is None and not self.layout.listen:
            beam.flags.append("no_pilot")
        if steering.user_error:
            beam.flags.append("user_error")
            self._user_failed = True
        # A late frame lowers the forecast too, so that one slow solve cannot bar all the rest.
        spent_s = 0.0 if late else time.perf_counter() - started_s
        self._solve_s += (spent_s - self._solve_s) / _SOLVE_MEMORY_FRAMES
        self._sink.beam(beam)

        if self.layout.listen:
            return
        lost = searched is None and decision.power_scale > 0 and len(self.layout.pilot) > 0
        self._band.watch.expect(steering.channel, fit, lost=lost)
        self._data.start(noise.dc, steering.weights)
        if searched is None:
            self._unseen(self.position - self._search_start)
        else:  # the search reaches into the data
            data_start = pilot.early_samples + len(self.layout.pilot)
            self._data.before_data.add(searched[:data_start], last=True)
            self._data.add(searched[data_start:], last=True)
        if self._after_search is not None:
            self._use_weights(self._after_search, 0)
            self._after_search = None

    def _tiles(self, sums: Complex, samples: int) -> None:
        self._band.watch.take(sums, samples)
        self._tiles_end += samples
        self._announce_onset()

    def _unseen(self, samples: int) -> None:
        self._band.watch.unseen(samples)
        self._tiles_end += samples
        self._announce_onset()

    def _announce_onset(self) -> None:
        sighting, decision, ends = self._band.watch.sighting, self._decision, self._cutter.ends
        if sighting is None or self._onset is not None or "paper_model" in decision.flags:
            return
        # The tiles of the pilot's section are judged only when all of it is in.
        sample = (
            max(sighting.sample, ends.pilot) if sighting.sample > ends.guard else sighting.sample
        )
        steering = self._steering
        if sighting.covariance is not None:
            steering = self._band.null_onset(steering, Pool(sighting.covariance, sighting.samples))
            self._user_failed |= steering.user_error
        self._onset = Onset(
            schema=SCHEMA,
            run_id=self.run_id,
            sequence=self._onsets,
            frame=decision.frame,
            start_sample=decision.start_sample,
            onset_sample=sample,
            quiet_sample=sighting.quiet_sample,
            onset_power_scale=min(decision.power_scale, self._band.power.plan.power_busy),
            weights=_pairs(steering.weights),
        )
        self._onsets += 1
        self._sink.onset(self._onset)
        if steering is not self._steering and sample > ends.pilot:
            self._use_weights(steering, self._tiles_end - sample)
        elif steering is not self._steering:
            self._after_search = steering

    def _use_weights(self, steering: Steering, back_samples: int) -> None:
        if steering.weights is not None:
            self._data.reweight(steering.weights, back_samples)

    @property
    def _search_start(self) -> int:
        return self._cutter.ends.guard

    def _end_frame(self) -> None:
        output = self._data.finish()
        if not self.layout.listen:
            self._book_frame()
        if (on_frame := self._algorithms.on_frame) is not None:
            self._user_failed |= (
                on_frame.call(private_copy(self._decision), self._beam, output) is None
            )
        self._sink.frame_end()

    def _book_frame(self) -> None:
        """The transmitter is charged as if its reaction began only when the onset was noticed."""
        decision, onset, ends = self._decision, self._onset, self._cutter.ends
        burst_start, cut, lowered = ends.sense + decision.guard_samples, ends.data, 0.0
        if onset is not None and self._reaction_s is not None:
            obeyed = onset.onset_sample + math.ceil(self._reaction_s * decision.rate_hz)
            cut, lowered = min(max(obeyed, burst_start), ends.data), onset.onset_power_scale
        edges = [decision.start_sample, burst_start, cut, ends.data]
        self._band.book(edges, decision.power_scale, lowered)


def _pairs(weights: Complex | None) -> list[Pair] | None:
    return None if weights is None else [(x.real, x.imag) for x in weights.tolist()]
