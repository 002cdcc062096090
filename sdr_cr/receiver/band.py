"""The stages that learn and decide for one band: noise, detector, ledger, beamformer and watch."""

from collections.abc import Callable
from typing import NamedTuple

from sdr_cr.arrays import Complex, Samples
from sdr_cr.config import Settings
from sdr_cr.dsp.moments import Moments
from sdr_cr.dsp.pilot import PilotFit
from sdr_cr.dsp.weights import mean_power, overlap, whiten
from sdr_cr.noise.learner import Learner
from sdr_cr.noise.reference import NoiseReference
from sdr_cr.receiver.algorithms import Algorithms
from sdr_cr.receiver.combiner import Combiner, Context, Pool, Steering
from sdr_cr.receiver.detectors import BUILT_IN
from sdr_cr.receiver.estimates import Estimates
from sdr_cr.receiver.flatness import FlatnessCheck
from sdr_cr.receiver.ledger.ledger import Ledger
from sdr_cr.receiver.ledger.reaction import Reaction
from sdr_cr.receiver.ledger.records import BUSY, IDLE
from sdr_cr.receiver.planning import PlanRunner, PlanSchedule
from sdr_cr.receiver.revision import Evidence
from sdr_cr.receiver.sensor import NoiseNow, Reading, Sensor
from sdr_cr.receiver.watch import Watch
from sdr_cr.receiver.watch_limits import tile_samples
from sdr_cr.theory.link import PrimaryLink
from sdr_cr.theory.scenario import Scenario

_RELEARN_WINDOWS = 64  # far under a learned floor for this long: what was learned was a signal


class Sent(NamedTuple):
    """What the secondary was to send in one frame. All but the first are stream indices."""

    onset_power: float
    start: int  # of the frame
    burst_start: int
    earliest_end: int  # a transmitter may stop here, to keep clear of the next window
    end: int
    onset: int | None  # if a cut is promised for it


class Band:
    """For each frame: `prepare`, `sense` its window, `judge` it, `learn`, `steer`, and `write_up`.

    The tiles after the window go to `watch`, and `power` holds what may be sent. `whole` says that
    this is the whole band, and not one of its sub-bands.
    """

    def __init__(
        self,
        settings: Settings,
        stated: Scenario,
        ledger: Ledger,
        reference: NoiseReference | None,
        algorithms: Algorithms,
        runner: PlanRunner,
        plan_ready: Callable[[int, bool], bool],
        *,
        whole: bool,
    ) -> None:
        self._settings, self._algorithms = settings, algorithms
        self._detector = algorithms.detector or BUILT_IN[settings.sensing.detector]
        self._schedule = PlanSchedule(
            stated,
            reference,
            runner,
            plan_ready,
            use_estimates=settings.design.replan,
            portable=self._detector.portable,
        )
        self.point = self._schedule.point
        self._layout = self.point.scenario.layout
        self.tile_samples = tile_samples(self._layout, stated.reaction_s)
        self.watch = Watch(self.tile_samples, self._layout.channels)
        reaction = Reaction(stated, self.tile_samples)
        self.power, self._ledger = ledger.add_band(self.point, reaction), ledger
        self._flatness = FlatnessCheck() if whole else None
        self._fit: PilotFit | None = None
        self._retuning = False
        self._reading = Reading()
        self._learner: Learner | None = None
        self._forget()

    @property
    def next_window_samples(self) -> int:
        """The length of the window to announce for the next frame."""
        return (self._schedule.upcoming or self.point).plan.sensing_samples

    @property
    def flags(self) -> list[str]:
        """What holds for every decision under the plan in force."""
        return self.point.flags if self.power.plan.feasible else [*self.point.flags, "infeasible"]

    @property
    def noise(self) -> NoiseNow:
        return self._sensor.noise

    @property
    def activity(self) -> float:
        return self._estimates.activity

    def change_primary(self, link: PrimaryLink | None, outage_target: float) -> None:
        """The powers obey at once, and a plan follows. With no `link`, only the target is new."""
        link = link or self._schedule.link
        self._schedule.change_primary(link, outage_target)
        self.power.change_primary(link, outage_target)

    def retune(self, reference: NoiseReference | None) -> None:
        """Drop all that was learned. Until a plan for `reference` is in force, nothing is idle."""
        self._schedule.change_reference(reference)
        self._retuning = True

    def reopened(self) -> None:
        """The gain may have changed. Until the noise reference is confirmed, nothing is idle."""
        self._sensor.reopened()

    def prepare(self, frame: int, window_samples: int) -> None:
        """Do all for a frame that does not depend on its samples."""
        schedule, old = self._schedule, self.point
        if self._learner is not None and self._learner.full:
            if schedule.learn_reference(frame, self._learner.reference):
                self._learner = Learner(self._settings, self._layout)
        elif self._sensor.low_windows == _RELEARN_WINDOWS and old.noise_origin == "learned":
            self._sensor.low_windows = 0
            schedule.change_reference(None)
        schedule.start_frame(frame, window_samples, self._evidence)
        if schedule.point is not old:
            self.point = schedule.point
            self._sensor.plan_changed()
            self.power.use(self.point)
            if self._retuning or self.point.reference is not old.reference:
                self._retuning = False
                self._forget()
        if self._flatness is not None:
            self._flatness.observe(self._fit)
            self._fit = None
        self._sensor.start()

    def sense(self, samples: Samples, last: bool) -> None:
        self._sensor.add(samples, last)
        if self._learner is not None and len(samples):
            self._learner.add(samples, last)

    def judge(self, gap: bool) -> Reading:
        """Return what the window showed. `gap` says that samples were lost since the last one."""
        gap = gap or self._retuning
        self._reading = reading = self._sensor.judge(self.point, gap)
        if gap:
            reading.flags.insert(0, "gap")
        return reading

    def learn(self, start: int, window_samples: int) -> None:
        """Take in the window of the frame at `start`. This comes after the decision is out."""
        reading = self._reading
        self._sensor.learn(self.point)
        if reading.occupancy != "unknown":
            self._estimates.count_call(reading.occupancy == "busy", self.point.plan)
        if reading.loud and reading.covariance is not None:
            self._estimates.sensed.add(reading.covariance)
        if not self._layout.listen:
            self.watch.leak = self.power.standing.along_leak, self.power.standing.across_leak
            self.watch.start(self.point, self._watch_level(), reading, start, window_samples)

    def learn_guard(self, sums: Moments) -> None:
        """Take the sums of this frame's guard."""
        self._sensor.learn_guard(sums)

    def _watch_level(self) -> float | None:
        """Return the noise level that the watch judges by, if there is one."""
        noise, reading = self.noise, self._reading
        if self.point.noise is None or not noise.level_known or self._retuning:
            return None
        if self._detector.scale_free and reading.occupancy == "idle":
            # Its noise may change from frame to frame, and this window has just shown it.
            assert reading.covariance is not None
            return max(noise.level, mean_power(self.point.whitening.precision, reading.covariance))
        return noise.level

    def steer(
        self,
        power_scale: float,
        guard: Pool | None,
        fit: PilotFit | None,
        channel: Complex | None,
        *,
        late: bool,
    ) -> Steering:
        """Return the frame's weights, from the pilot's `fit` or a known `channel` at peak power."""
        self._fit = fit
        cut = self.watch.sighting is not None and self.point.scenario.reaction_s is not None
        frame = Context(self.point, self._reading, self.noise, power_scale, guard, not cut)
        # `prepare` may replace these before the frame has ended.
        self._steered_by, self._frame_precision = self._combiner, self.point.whitening.precision
        return self._combiner.steer(frame, fit, channel, late=late)

    def null_onset(self, before: Steering, mixed: Pool) -> Steering:
        return self._steered_by.null_onset(before, mixed)

    def clear_weights(self, steering: Steering) -> Complex | None:
        """Return the weights for while the primary pauses, if the watch can tell when it does.

        They are the matched filter for the noise alone, scaled to the gain of the nulling weights.
        """
        weights, channel = steering.weights, steering.channel
        if weights is None or channel is None or steering.nulled is None or len(weights) == 1:
            return None
        if not self.watch.would_see(steering.nulled):
            return None
        matched = whiten(self._frame_precision, channel, 1.0, False)
        return matched * (overlap(channel, weights) / overlap(channel, matched))

    def write_up(self, index: int, sent: Sent, power: float, end_s: float, pilot: int) -> None:
        """End a frame that was granted `power`, as row `index` of the ledger's next booking."""
        control, call = self.power, self._reading.occupancy
        lowered, cut = min(power, sent.onset_power), sent.end
        if sent.onset is not None and power > 0:
            burst = range(sent.burst_start, sent.end)
            cut = control.reaction.cut(self.watch, sent.onset, burst, lowered / power, end_s)
        edges = sent.start, sent.burst_start, cut, sent.end, sent.earliest_end
        self.watch.finish(self._ledger.frames, index, edges)
        outage = control.outage
        self._ledger.grants[index] = (
            end_s, IDLE if call == "idle" else BUSY, call != "unknown", pilot,
            *control.terms(power), 1 - self.point.plan.detection, outage(control.idle_power),
            (0.0, power, lowered), (outage(0.0), outage(power), outage(lowered)),
        )  # fmt: skip

    def _evidence(self) -> Evidence:
        return Evidence.of(self._sensor.evidence(), self._estimates)

    def _forget(self) -> None:
        settings, point = self._settings, self.point
        self._sensor = Sensor(settings, point, self._detector)
        self._estimates = Estimates(self._layout.channels, settings.primary.activity)
        self._combiner = Combiner(settings, self._estimates, self._algorithms.beamformer)
        learns = point.noise is None and settings.sensing.learn_noise
        self._learner = Learner(settings, self._layout) if learns else None
