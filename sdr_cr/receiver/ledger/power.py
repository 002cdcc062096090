"""One band's powers: the best pair for its senders' traffic, and what their debts leave of it."""

import math

from msgspec.structs import replace

from sdr_cr.messages import Plan
from sdr_cr.receiver.ledger.accounts import TRAFFIC_MEMORY_FRAMES
from sdr_cr.receiver.ledger.feedback import Feedback
from sdr_cr.receiver.ledger.reaction import Reaction
from sdr_cr.receiver.ledger.records import Records, Standing
from sdr_cr.receiver.operating_point import OperatingPoint
from sdr_cr.theory.constraint import OutageConstraint
from sdr_cr.theory.link import PrimaryLink
from sdr_cr.theory.traffic import Airtime

_PRIOR_FRAMES = 5  # of a sender's time on the air, for which the settings' traffic counts
_CHOICE_PERIOD_S = 0.2  # between choices of the powers at least; the limit acts in every frame
# A proportional controller brings each credit to a set point, by planning for less than the target.
# One whole frame's exposure short of it takes this share off: little, so that the powers stay
# steady.
_PROPORTIONAL_GAIN = 0.1
# The most that it takes off: for a sender that never meets the idle power, and one that always
# does. Repaying wins the second almost nothing back.
_MOST_REDUCTION, _MOST_REDUCTION_IF_EXPOSED = 0.5, 0.1
_MOSTLY_EXPOSED = 0.5  # of a sender's time, at the idle power
_SET_POINT_DEVIATIONS = 2.5  # of the credit's own wander, so that it is seldom overdrawn
_FIELDS = ["open", "present", "credit_s", "on_s", "exposure_s2", "airtime_s", "sending_s"]


class PowerControl:
    """`plan` holds the powers in force, and `idle_power` is what the ledger can afford of them.

    `accounts` is this band's ``(SENDERS,)`` row of the ledger's.
    """

    def __init__(self, point: OperatingPoint, accounts: Records, reaction: Reaction) -> None:
        layout = point.scenario.layout
        self._frame_s = layout.frame_samples / layout.rate_hz
        self._accounts, self._credits_s = accounts[_FIELDS], accounts["credit_s"]
        self.reaction, self.feedback, self.standing = reaction, Feedback(self._frame_s), Standing()
        self._link, self.outage_target = point.scenario.link, point.scenario.outage_target
        self._may_raise = self._changed = self._wide = False
        self._chosen_s, self.idle_power = 0.0, point.plan.power_idle
        self.use(point)

    def use(self, point: OperatingPoint) -> None:
        """Take a new plan's window and threshold."""
        self._point = point
        layout = point.scenario.layout
        silent = point.plan.sensing_samples + layout.guard_samples
        self._burst_s = max(layout.frame_samples - silent, 1) / layout.rate_hz
        self._set_constraint()

    def change_primary(self, link: PrimaryLink, outage_target: float) -> None:
        """Keep to another link or target from now on, without waiting for its plan."""
        if link is not self._link:
            self.feedback.restate()
        self._link, self.outage_target = link, outage_target
        self._set_constraint()

    def heed_feedback(self, may_raise: bool) -> None:
        """Follow what `feedback` has learned. Unless `may_raise`, it can only lower the power."""
        self._may_raise = may_raise
        self._set_constraint()

    def prepare(self, now_s: float) -> None:
        """Do the slower work, at a time when no message is waiting."""
        if self._changed and now_s - self._chosen_s >= _CHOICE_PERIOD_S:
            self._chosen_s = now_s
            self.choose()

    def booked(self, standing: Standing, wide: bool) -> None:
        """Take the accounts' wishes. With `wide`, a sender may be in the next sub-band too."""
        self._changed, self._wide = self._changed or wide != self._wide, wide
        lowered, self.standing = standing.most_power < self.standing.most_power, standing
        self._changed |= standing.changed
        if lowered:
            self.choose()
        else:
            self._limit()

    @property
    def peak_is_harmful(self) -> bool:
        return self._peak_outage > self.outage_target

    def outage(self, power: float) -> float:
        """Return F, as the accounts are charged it."""
        return self._outages.get(power) or self._constraint.curve.outage_at(power)

    def terms(self, power: float) -> tuple[float, float, float]:
        """Return the target, the packet's length and the chance of deferring, for a frame's grant.

        Where silence itself misses the target, silence is charged nothing.
        """
        target = max(self.outage_target, self._constraint.curve.silent)
        return target, self._link.harm.packet_s, self._link.deferral_at(power)

    def _set_constraint(self) -> None:
        feedback, curve = self.feedback, self._link.curve
        # A count of losses says nothing of a limit on our level, or of packets that were held up.
        if self._may_raise and self._link.harm.is_loss:
            curve = feedback.curve or curve
        elif feedback.gain > 1:
            curve = feedback.stated_curve or curve
        self._constraint = OutageConstraint(curve, self.outage_target)
        self._peak_outage = curve.outage_at(1.0)
        self.choose()

    def choose(self) -> None:
        """The plan's own powers stand for as long as every sender's traffic lets them."""
        point, constraint, self._changed = self._point, self._constraint, False
        plan, as_planned = point.plan, constraint == point.scenario.constraint
        most_power = min(self.standing.most_power, self._unheard_power(), self._steady_power())
        self.underlay_power = constraint.underlay_power
        if point.scenario.model == "exact":
            self.underlay_power = min(self.underlay_power, most_power)
            senders, stale_debt_s = self._senders()
            highest = min(most_power, self._affordable_power(stale_debt_s))
            if not as_planned or highest < plan.power_idle or not self._keeps(plan, senders):
                senders = senders or [(point.frame_airtime, self.outage_target)]
                powers = point.chooser.choose(constraint, senders, highest)
                plan = point.chooser.plan(constraint, senders[0][0], powers)
        elif not as_planned:  # until its own plan comes, the paper's backs off as underlay would
            scale = min(self.underlay_power / (point.scenario.constraint.underlay_power or 1), 1)
            idle, busy = scale * plan.power_idle, scale * plan.power_busy
            plan = replace(plan, power_idle=idle, power_busy=busy)
        self.plan: Plan = plan
        usual = 0.0, plan.power_idle, plan.power_busy
        self._outages = {power: constraint.curve.outage_at(power) for power in usual}
        self._limit()

    def _keeps(self, plan: Plan, senders: list[tuple[Airtime, float]]) -> bool:
        constraint = self._constraint
        return all(
            constraint.outage(airtime.exposed_share, plan.power_idle, plan.power_busy)
            <= OutageConstraint(constraint.curve, aim).beside_silence(airtime.silent_share).target
            for airtime, aim in senders
        )

    def _senders(self) -> tuple[list[tuple[Airtime, float]], float]:
        """Return each present sender's traffic and the outage to plan for, the busiest first.

        Also return the debt that a lower busy power would hardly repay: that of the others, and
        that one's too if it mostly meets the idle power.
        """
        target, stated = self.outage_target, self._point.stated_airtime
        counted_reduction, found, debt_s = self._counted_reduction(), [], 0.0
        for k, row in enumerate(self._accounts.tolist()):
            is_open, present, credit_s, on_s, exposure_s2, (idle, busy, silent), sending_s = row
            debt_s += max(-credit_s, 0.0) * is_open
            if not (is_open and present):
                continue
            idle_off, busy_off = max(sending_s[0] - idle, 0.0), max(sending_s[1] - busy, 0.0)
            prior = _PRIOR_FRAMES * math.exp(-on_s / (TRAFFIC_MEMORY_FRAMES * self._frame_s))
            airtime = Airtime(*map(float, (silent, idle, busy, idle_off, busy_off)))
            airtime = airtime.plus(stated.times(prior * self._frame_s / stated.on_s))
            # The credit wanders by the lumps in which exposures come.
            excess = max(self._constraint.curve.outage_at(self.idle_power) - target, 0.0)
            set_point_s = self._set_point_s(excess**2 * exposure_s2 / airtime.on_s)
            # Credit is capped, so that a kind hour does not buy a long outage.
            self._credits_s[k] = credit_s = min(credit_s, 2 * set_point_s + self._exposure_s)
            most = _MOST_REDUCTION
            most -= airtime.exposed_share * (_MOST_REDUCTION - _MOST_REDUCTION_IF_EXPOSED)
            # A debt counts in allowances, which a cut makes smaller than a frame's exposure.
            shortfall_s = set_point_s - min(credit_s, credit_s * self._burst_s / self._reach_s)
            reduction = max(self._reduction(shortfall_s), counted_reduction)
            repayable_s = max(-credit_s, 0.0) * (airtime.exposed_share < _MOSTLY_EXPOSED)
            found.append((airtime.on_s, repayable_s, airtime, target * (1 - min(reduction, most))))
        found.sort(reverse=True)
        repaid_s = found[0][1] if found else 0.0
        return [(airtime, aim) for _, _, airtime, aim in found], debt_s - repaid_s

    @property
    def _reach_s(self) -> float:
        """A sender that waits for us gives no onset, and a packet that is hit is lost whole."""
        waits = self._link.deferral_at(1.0) > self.outage_target
        cut_s = math.inf if waits else self.reaction.reach_s
        return min(cut_s, self._burst_s) + self._link.harm.packet_s

    @property
    def _exposure_s(self) -> float:
        return max(self._peak_outage - self.outage_target, self.outage_target) * self._burst_s

    def _set_point_s(self, variance_s: float) -> float:
        """For a credit whose variance grows by this much in each second of the sender's time."""
        settling_s = self._exposure_s / (_PROPORTIONAL_GAIN * self.outage_target)
        return _SET_POINT_DEVIATIONS * math.sqrt(variance_s * settling_s / 2)

    def _reduction(self, shortfall_s: float) -> float:
        """Return the share of the target to leave unused, so as to make up this much credit."""
        return min(max(_PROPORTIONAL_GAIN * shortfall_s / self._exposure_s, 0.0), _MOST_REDUCTION)

    def _counted_reduction(self) -> float:
        """The same for the primary's own count.

        One deep fade of its link loses many allowances at once, at any power. So this debt does not
        bar the idle power, which the primary seldom meets.
        """
        return self._reduction(self.feedback.debt_s(self._exposure_s))

    def _unheard_power(self) -> float:
        """Return the most for a primary that reports, and that every power is taken to meet."""
        feedback = self.feedback
        if not feedback.unheard or feedback.curve is None:
            return 1.0
        curve = feedback.curve if feedback.live else self._constraint.curve
        aim = OutageConstraint(curve, self.outage_target * (1 - self._counted_reduction()))
        return aim.beside_silence(1 - self._burst_s / self._frame_s).underlay_power

    def _steady_power(self) -> float:
        """Return the underlay power where the accounts cannot vouch for a higher one, and else 1.

        That is so if blind bursts may be behind a counted debt. It is also so for a wide sender
        under a step, which any one of its sub-bands would harm in all of them.
        """
        overdrawn = self.feedback.debt_s(self._exposure_s) > self._exposure_s
        wide = self._wide and self._constraint.curve.is_step(self.outage_target)
        steady = wide or (overdrawn and self.feedback.doubtful)
        return self._constraint.underlay_power if steady else 1.0

    def _affordable_power(self, debt_s: float) -> float:
        """Return the highest power p whose worst case stays within the allowance:

            debt + (F(p) - target) (reach + (1 - v) (burst - reach))  <=  (F(1) - target) reach,

        where v is the chance that the watch sees a sender. Out of debt, that is the peak power. The
        underlay power is always affordable, since it changes the credit by nothing.
        """
        if debt_s <= 0:
            return 1.0
        target, reach_s = self.outage_target, self._reach_s
        spare_s = max((self._peak_outage - target) * reach_s - debt_s, 0.0)
        reach_s += (1 - self.standing.idle_visibility) * max(self._burst_s - reach_s, 0.0)
        return self._constraint.curve.power_at(target + spare_s / reach_s)

    def _limit(self) -> None:
        self.idle_power = self.plan.power_idle
        if self.plan.peak_share < 1 and self.standing.debt_s > 0:
            self.idle_power = self.plan.power_busy
        elif self._point.scenario.model == "exact":
            self.idle_power = min(self.idle_power, self._affordable_power(self.standing.debt_s))
