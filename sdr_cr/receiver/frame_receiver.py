"""The receiver: it takes each frame through its stages, and makes the messages."""

import math
import time
import uuid
from collections.abc import Callable
from typing import NamedTuple, Protocol

from msgspec.structs import replace

from sdr_cr.arrays import Complex, Complex64, Samples
from sdr_cr.config import Settings
from sdr_cr.config.transmitter import margin_samples
from sdr_cr.messages import SCHEMA, Beam, Decision, Onset, Plan
from sdr_cr.noise.reference import NoiseReference
from sdr_cr.receiver.algorithms import Algorithms, private_copy
from sdr_cr.receiver.band import Sent
from sdr_cr.receiver.bands import Bands
from sdr_cr.receiver.data import DataSummary
from sdr_cr.receiver.delivery import OnData
from sdr_cr.receiver.frames import Ends, FrameCutter, Section
from sdr_cr.receiver.front import Front, Noticed, pairs
from sdr_cr.receiver.journal import Journal, Stage
from sdr_cr.receiver.ledger.records import FORFEIT, HOLD, RELEASE
from sdr_cr.receiver.planning import OnTheSpot, PlanRunner
from sdr_cr.receiver.quality import Quality
from sdr_cr.receiver.requests import NewChannel, NewPrimary, Request
from sdr_cr.receiver.subbands import Subbands
from sdr_cr.receiver.whole_band import WholeBand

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
        on_data: OnData | None = None,
        runner: PlanRunner | None = None,
        deadline_s: Callable[[], float] = lambda: math.inf,
        journal: Journal | None = None,
    ) -> None:
        self._algorithms = algorithms = algorithms or Algorithms()
        self._journal = journal = journal or Journal(settings)
        self._bands = bands = Bands(settings, reference, algorithms, runner or OnTheSpot(), journal)
        self.layout = layout = bands.layout
        self.ledger = bands.ledger
        if journal.accounts:
            self.ledger.resume(journal.accounts)
        search = settings.pilot.search_samples
        self._margin_samples = margin_samples(settings.transmitter, search, layout.rate_hz)
        self.run_id = uuid.uuid4().hex
        self._peak_power_dbm = settings.secondary.peak_power_dbm
        self._full_scale_dbm = settings.sensing.full_scale_dbm
        self._sink, self._deadline_s = sink, deadline_s
        keeps_output = algorithms.on_frame is not None
        self._front: Front
        if layout.subbands == 1:
            self._front = WholeBand(
                settings, bands.each[0], self._announce_onset, on_output,
                keeps_output=keeps_output, on_data=on_data,
            )  # fmt: skip
        else:
            self._front = Subbands(
                settings, bands, self._announce_onset, on_output,
                keeps_output=keeps_output, on_data=on_data,
            )  # fmt: skip
        self._reaction_s = bands.each[0].point.scenario.reaction_s
        self._onset: Onset | None = None  # of this frame
        self._onsets = 0
        self._known_channel: Complex | None = None
        self._standing_flags: list[str] = []
        self._sequence = 0
        self._gap = False  # since the last decision
        self._user_failed = False  # likewise
        self._solve_s = 0.0
        self._window_samples = bands.next_window_samples  # as last announced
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
        return self._front.tile_samples

    @property
    def onset_wanted(self) -> bool:
        """Whether the next samples may give an onset that a transmitter is waiting for."""
        watching = self.section in (Section.GUARD, Section.DATA) and self._onset is None
        if self._reaction_s is None or not watching:
            return False
        return "idle" in (self._decision.subband_occupancy or [self._decision.occupancy])

    @property
    def quality(self) -> Quality:
        """As measured in the frame that has just ended."""
        return self._front.quality

    def state(self) -> ReceiverState:
        bands = self._bands
        return ReceiverState(
            plan=bands.plan,
            outage_target=bands.each[0].power.outage_target,
            delivered_outage=bands.ledger.delivered_outage,
            activity=max(band.activity for band in bands.each),
            reference=bands.reference,
            data=self._front.summary,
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
        self._front.pass_over(section, self._cutter.ends[section] - self.position)
        return self._cutter.pass_over()

    def retune(self, reference: NoiseReference | None) -> None:
        """Drop all that was learned. Until a plan for `reference` is in force, nothing is idle."""
        self._bands.retune(reference)
        self._known_channel = self._full_scale_dbm = None
        if self._cutter.between_frames:
            self._cutter.begin_frame()
        else:
            self.lose(0)

    def reopened(self) -> None:
        """The gain may have changed. Until the noise reference is confirmed, nothing is idle."""
        for band in self._bands.each:
            band.reopened()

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
        return self._front.begin_frame(
            start + self._window_samples, start + self.layout.frame_samples
        )

    def take(self, section: Section, samples: Samples, last: bool) -> None:
        self._front.take(section, samples, last)

    def miss(self, section: Section, count: int, last: bool) -> None:
        self._gap = True
        self._front.miss(section, count, last)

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
                for band in self._bands.each:
                    band.change_primary(change.link, change.outage_target)
            else:
                self.ledger.report(change, self._decision.start_sample / self.layout.rate_hz)

    def _prepare(self, start: int) -> Decision:
        """Do all for the frame at sample `start` that does not depend on its samples."""
        layout, bands, frame = self.layout, self._bands, start // self.layout.frame_samples
        bands.prepare(frame, self._window_samples)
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
            next_sensing_samples=bands.next_window_samples,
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
        decision, bands = self._decision, self._bands
        bands.judge(decision, self._gap, self._standing_flags)
        if (full_scale_dbm := self._full_scale_dbm) is not None:
            decision.energy_dbm, decision.threshold_dbm, decision.noise_dbm = (
                None if level_dbfs is None else level_dbfs + full_scale_dbm
                for level_dbfs in (
                    decision.energy_dbfs,
                    decision.threshold_dbfs,
                    decision.noise_dbfs,
                )
            )
        if self._front.overrun:
            decision.flags.append("overrun")
            bands.limit([band.power.underlay_power for band in bands.each])
        self._state_powers()
        if self._algorithms.policy is not None or self._user_failed:
            self._apply_user_limits()
        self._sink.decision(decision)

        self._gap = False
        self._sequence += 1
        self._window_samples = decision.next_sensing_samples
        self._onset = None
        self._front.decided(decision)

    def _state_powers(self) -> None:
        decision, powers = self._decision, self._bands.powers
        decision.power_scale = power = min(powers)
        decision.power_dbm = self._peak_power_dbm + 10 * math.log10(power) if power else None
        if len(powers) > 1:
            decision.subband_power_scale = powers

    def _apply_user_limits(self) -> None:
        """Let the policy lower the power. If a user's function failed, allow the busy power.

        A beamformer and `on_frame` run after their own frame's decision is out, so it is the next
        decision that their failure lowers.
        """
        decision, failed, self._user_failed = self._decision, self._user_failed, False
        bands, policy = self._bands, self._algorithms.policy
        if policy is not None:
            # With sub-bands it is asked for each, with that one's occupancy and power.
            wanted = [
                policy.call(
                    replace(private_copy(decision), occupancy=reading.occupancy, power_scale=power)
                )
                for reading, power in zip(bands.readings, bands.powers, strict=True)
            ]
            failed |= None in wanted
            bands.limit([math.inf if power is None else power for power in wanted])
        if failed:
            bands.limit([band.power.plan.power_busy for band in bands.each])
            if "user_error" not in decision.flags:
                decision.flags.append("user_error")
        self._state_powers()

    def _form_beam(self) -> None:
        """If the solve would end after its deadline, the matched filter stands in for it."""
        self._obey_requests("beam")
        decision = self._decision
        started_s = time.perf_counter()
        late = started_s + self._solve_s > self._deadline_s()
        self._beam = beam = Beam(
            schema=SCHEMA,
            run_id=self.run_id,
            sequence=decision.sequence,
            frame=decision.frame,
            start_sample=decision.start_sample,
            flags=["late"] if late else [],
        )
        self._front.steer(beam, self._known_channel, late=late)
        if beam.weights is None and not self.layout.listen:
            beam.flags.append("no_pilot")
        self._user_failed |= "user_error" in beam.flags
        # A late frame lowers the forecast too, so that one slow solve cannot bar all the rest.
        spent_s = 0.0 if late else time.perf_counter() - started_s
        self._solve_s += (spent_s - self._solve_s) / _SOLVE_MEMORY_FRAMES
        self._sink.beam(beam)
        if not self.layout.listen:
            self._front.start_data()

    def _announce_onset(self, noticed: Noticed) -> None:
        decision = self._decision
        self._onset = Onset(
            schema=SCHEMA,
            run_id=self.run_id,
            sequence=self._onsets,
            frame=decision.frame,
            start_sample=decision.start_sample,
            onset_sample=noticed.sample,
            quiet_sample=noticed.quiet_sample,
            onset_power_scale=self._bands.onset_power(),
            weights=pairs(noticed.weights),
        )
        self._onsets += 1
        self._user_failed |= noticed.user_error
        self._sink.onset(self._onset)

    def _end_frame(self) -> None:
        output = self._front.finish()
        if not self.layout.listen:
            self._book_frame()
        if (on_frame := self._algorithms.on_frame) is not None:
            self._user_failed |= (
                on_frame.call(private_copy(self._decision), self._beam, output) is None
            )
        self._sink.frame_end()

    def _book_frame(self) -> None:
        decision, onset, ends = self._decision, self._onset, self._cutter.ends
        early = min(self._beam.delay_samples or 0, 0)  # a burst that came early was not silence
        burst_start = ends.sense + decision.guard_samples + early
        # Whatever the margin is set to, a transmitter that sends at all fills half of its room.
        margin = min(self._margin_samples, (ends.data - burst_start) // 2)
        power, at = 0.0, None
        if onset is not None and self._reaction_s is not None:
            power, at = onset.onset_power_scale, onset.onset_sample
        sent = Sent(power, decision.start_sample, burst_start, ends.data - margin, ends.data, at)
        seen = self._front.whereabouts
        self._bands.book(sent, FORFEIT if seen.suspect else RELEASE if seen.accounted_for else HOLD)
