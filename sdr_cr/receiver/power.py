"""The power stage: it books each frame in the ledger, and fits the powers to the traffic."""

import math
from typing import NamedTuple

from msgspec.structs import replace

from sdr_cr.messages import Plan
from sdr_cr.receiver.feedback import Feedback, Report
from sdr_cr.receiver.ledger import Ledger
from sdr_cr.receiver.operating_point import OperatingPoint
from sdr_cr.receiver.sensor import Reading
from sdr_cr.receiver.watch import Part
from sdr_cr.theory.constraint import OutageConstraint
from sdr_cr.theory.outage import PrimaryLink
from sdr_cr.theory.traffic import Airtime

# The traffic is a running mean over this many frames' worth of the primary's time on the air. What
# the settings say of it counts for the second number.
_MEMORY_FRAMES, _PRIOR_FRAMES = 200, 5
_MOST_OFF_RATIO = 100  # of time off to time on, so that a quiet night does not outweigh the day
_CHOICE_PERIOD_S = 0.08  # the powers are chosen again this often at most
# The aim leans off the target to bring the credit to a set point. One whole frame's exposure
# short of it leans by this share of the target: slightly, so that the powers stay steady.
_LEAN_PER_EXPOSURE = 0.1
_MOST_LEAN = 0.5
_SET_POINT_DEVIATIONS = 2.5  # of the credit's own wander, so that it is seldom overdrawn
# What the watch sees stands for what it misses, as long as it sees this share of primaries.
_TRUSTED_CHANCE = 0.25
_CHANCE_MEMORY = 64  # frames, over which that share is measured


class Watched(NamedTuple):
    """One frame, as the watch saw it."""

    called_idle: bool
    silence: Part  # the window and the guard
    granted: Part  # the burst, at the decision's power
    lowered: Part  # what is left of it once an onset has been obeyed
    granted_power: float
    lowered_power: float
    seen_chance: float  # in an idle frame: that a primary would have shown


class PowerControl:
    """`plan` holds the powers in force, and `idle_power` is what the ledger can afford of them."""

    def __init__(self, point: OperatingPoint) -> None:
        layout = point.scenario.layout
        self._rate_hz, self._frame_s = layout.rate_hz, layout.frame_samples / layout.rate_hz
        self._ledger, self._feedback = Ledger(), Feedback(self._frame_s)
        self._link, self.outage_target = point.scenario.link, point.scenario.outage_target
        self._airtime: Airtime | None = None  # until the primary has been seen
        self._vouched: tuple[float, Airtime | None] = 0.0, None  # the credit, and the traffic
        self._packet_s = 0.0
        self._frames_since_choice = self._idle_frames = 0
        self._traffic_moved = False
        self._modelled_chance = self._measured_chance = 1.0
        self._sampled: list[tuple[float, float, bool]] = []  # unseen time, its power, and if idle
        self._outages: dict[float, float] = {}
        self.use(point)

    @property
    def delivered_outage(self) -> float | None:
        return self._ledger.delivered_outage

    @property
    def on_s(self) -> float:
        """The primary's time on the air so far."""
        return self._ledger.on_s

    def use(self, point: OperatingPoint) -> None:
        """Take a new plan's window and threshold."""
        self._point = point
        layout = point.scenario.layout
        silent = point.plan.sensing_samples + layout.guard_samples
        self._burst_s = max(layout.frame_samples - silent, 1) / self._rate_hz
        self._set_constraint()

    def change_primary(self, link: PrimaryLink, outage_target: float) -> None:
        """Keep to another link or target from now on, without waiting for its plan."""
        if link is not self._link:
            self._feedback.restate()
        self._link, self.outage_target = link, outage_target
        self._set_constraint()

    def report(self, report: Report) -> None:
        self._feedback.report(report)

    def prepare(self) -> None:
        """Do the slower work, at a time when no message is waiting."""
        count = self._feedback.settle(self.outage_target)
        if count is not None:
            self._packet_s = count.packet_s
            if count.charged is None:
                self._ledger.charge(count.on_s, count.loss, self.outage_target)
                self._add_airtime(self._point.blind_airtime.times(count.on_s / self._frame_s))
            else:
                self._ledger.correct((count.loss - count.charged) * count.on_s)
            self._traffic_moved = True
        if not self._feedback.live:
            self._ledger.merge()
        self._frames_since_choice += 1
        due = self._frames_since_choice * self._frame_s >= _CHOICE_PERIOD_S
        if (self._feedback.curve or self._link.curve) is not self._constraint.curve:
            self._set_constraint()
        elif due and self._traffic_moved:
            self._choose()

    def window(self, reading: Reading, watch_would_see: bool | None) -> None:
        """Take a window. It is a random sample of the primary, for the time that went unseen."""
        if reading.loud and watch_would_see is not None:
            seen = 1.0 if watch_would_see else 0.0
            self._measured_chance += (seen - self._measured_chance) / min(
                self._idle_frames + 1, _CHANCE_MEMORY
            )
        if reading.occupancy == "unknown" and len(self._sampled) < _CHANCE_MEMORY:
            return  # the next window may tell
        sampled, self._sampled = self._sampled, []
        if reading.occupancy == "idle":
            return
        for time_s, power, idle in sampled:
            # Doubt is enough for a debit, and a credit needs a window that was surely the primary.
            if reading.loud or self._outage(power) > self.outage_target:
                self._charge(power, 0.0, time_s)
                self._add_airtime(
                    Airtime(0, time_s, 0, 0, 0) if idle else Airtime(0, 0, time_s, 0, 0)
                )

    def book(self, frame: Watched) -> None:
        """Charge a frame that has ended."""
        if frame.called_idle:
            self._idle_frames += 1
            memory = min(self._idle_frames, _CHANCE_MEMORY)
            self._modelled_chance += (frame.seen_chance - self._modelled_chance) / memory
        silent_s = self._book_part(frame.silence, 0.0, idle=False)
        granted_s = self._book_part(frame.granted, frame.granted_power, idle=frame.called_idle)
        lowered_s = self._book_part(frame.lowered, frame.lowered_power, idle=False)
        granted_off_s = max(frame.granted.length / self._rate_hz - granted_s, 0.0)
        lowered_off_s = max(frame.lowered.length / self._rate_hz - lowered_s, 0.0)
        # For each primary that was seen there are others like it that were missed, and met the
        # idle power for all their time. In a busy frame, the window must have missed them too.
        miss, exposed_power = 1 - self._seen_chance, frame.granted_power
        if not frame.called_idle:
            miss, exposed_power = min(miss, 1 - self._point.plan.detection, 0.5), self.idle_power
        elif (
            self._seen_chance < _TRUSTED_CHANCE or self._outage(exposed_power) <= self.outage_target
        ):
            miss = 0.0  # the windows stand in for the watch, or there is nothing to pay for
        seen_s = (frame.granted.on + frame.lowered.on) / self._rate_hz
        hidden_s = (seen_s if frame.called_idle else granted_s + lowered_s) * miss / (1 - miss)
        if hidden_s:
            self._charge(exposed_power, 0.0, hidden_s)
        if frame.called_idle:
            idle_off_s = max(granted_off_s - hidden_s, 0.0)
            airtime = Airtime(silent_s, granted_s + hidden_s, lowered_s, idle_off_s, lowered_off_s)
        else:
            airtime = Airtime(
                silent_s, hidden_s, granted_s + lowered_s, 0.0, granted_off_s + lowered_off_s
            )
        self._add_airtime(airtime)
        self._limit()

    def vouch(self) -> None:
        """Note that nothing booked so far can have been the secondary, taken for the primary."""
        self._vouched = self._ledger.credit_s, self._airtime

    def revoke(self) -> None:
        """Take back the credit earned, and the traffic measured, since `vouch`. Debits stand."""
        credit_s, self._airtime = self._vouched
        self._ledger.cap(credit_s)
        self.vouch()
        self._limit()

    @property
    def _seen_chance(self) -> float:
        return min(self._modelled_chance, self._measured_chance)

    def _book_part(self, part: Part, power: float, *, idle: bool) -> float:
        """Charge a stretch at one power, and return the primary's time on the air in it."""
        if not part.length:
            return 0.0
        costly = self._outage(power) > self.outage_target
        on, unseen = part.on if costly else part.surely_on, part.unseen
        if power and self._seen_chance < _TRUSTED_CHANCE:
            unseen = part.length - part.on
        if unseen and power:
            self._sampled.append((unseen / self._rate_hz, power, idle))
        self._charge(power, part.length / self._rate_hz, on / self._rate_hz)
        return on / self._rate_hz

    def _charge(self, power: float, length_s: float, on_s: float) -> None:
        outage = self._outage(power)
        self._feedback.met(power, length_s, on_s, outage)
        self._ledger.charge(on_s, outage, self.outage_target)

    def _outage(self, power: float) -> float:
        if (outage := self._outages.get(power)) is None:
            if len(self._outages) > _CHANCE_MEMORY:
                self._outages.clear()
            outage = self._outages[power] = self._constraint.curve.outage_at(power)
        return outage

    def _add_airtime(self, frame: Airtime) -> None:
        airtime = self._airtime
        if airtime is None:
            if not frame.on_s:
                return
            prior = self._point.stated_airtime
            airtime = prior.times(_PRIOR_FRAMES * self._frame_s / prior.on_s)
        if frame.on_s:
            airtime = airtime.times(math.exp(-frame.on_s / (_MEMORY_FRAMES * self._frame_s)))
            self._traffic_moved = True
        elif airtime.idle_off + airtime.busy_off > _MOST_OFF_RATIO * airtime.on_s:
            return
        self._airtime = airtime.plus(frame)

    def _set_constraint(self) -> None:
        curve = self._feedback.curve or self._link.curve
        self._constraint = OutageConstraint(curve, self.outage_target)
        self.underlay_power = self._constraint.underlay_power
        self._outages = {}
        self._choose()

    def _choose(self) -> None:
        """The plan's own powers stand for as long as the measured traffic lets them."""
        point, constraint = self._point, self._constraint
        self._frames_since_choice, self._traffic_moved = 0, False
        self.plan: Plan = point.plan
        as_planned = constraint == point.scenario.constraint
        if point.scenario.model == "paper":
            if not as_planned:  # until its own plan comes, it backs off as underlay would
                scale = min(
                    self.underlay_power / (point.scenario.constraint.underlay_power or 1), 1
                )
                idle, busy = scale * self.plan.power_idle, scale * self.plan.power_busy
                self.plan = replace(self.plan, power_idle=idle, power_busy=busy)
        elif self._airtime is not None or not as_planned:
            airtime = self._airtime or point.frame_airtime
            aim = self.outage_target * (1 + (0.0 if self._airtime is None else self._lean(airtime)))
            sending = OutageConstraint(constraint.curve, aim).beside_silence(airtime.silent_share)
            outage = constraint.outage(
                airtime.exposed_share, self.plan.power_idle, self.plan.power_busy
            )
            if not as_planned or outage > sending.target:
                highest = self._affordable_power() if self._feedback.live else 1.0
                powers = point.chooser.choose(
                    constraint, airtime, min(aim, self.outage_target), highest
                )
                self.plan = point.chooser.plan(constraint, airtime, powers)
        self._limit()

    def _lean(self, airtime: Airtime) -> float:
        """Return the share of the target to aim over it, and cap the credit."""
        target = self.outage_target
        exposure_s = max(self._outage(1.0) - target, target) * self._burst_s
        settling_s = exposure_s / (_LEAN_PER_EXPOSURE * target)  # of the primary's time
        # The credit wanders by the lumps in which exposures come, and by the chance in the counts.
        excess = max(self._outage(self.idle_power) - target, 0.0)
        variance_s = airtime.exposed_share * excess**2 * self._reach_s
        if self._feedback.live:
            variance_s += target * self._packet_s
        set_point_s = _SET_POINT_DEVIATIONS * math.sqrt(variance_s * settling_s / 2)
        ledger = self._ledger
        ledger.repay(set_point_s)
        ledger.cap(2 * set_point_s + exposure_s)
        lean = (ledger.credit_s - ledger.counted_debt_s - set_point_s) / (settling_s * target)
        return max(lean, -_MOST_LEAN)

    @property
    def _reach_s(self) -> float:
        """How long a granted power can go on after the primary has been seen to come on."""
        return min(self._point.scenario.reaction_s or math.inf, self._burst_s)

    def _affordable_power(self) -> float:
        unseen_s = (1 - self._seen_chance) * (self._burst_s - self._reach_s)
        return self._ledger.affordable_power(self._constraint, self._reach_s, unseen_s)

    def _limit(self) -> None:
        self.idle_power = self.plan.power_idle
        if self._point.scenario.model == "exact":
            self.idle_power = min(self.idle_power, self._affordable_power())
