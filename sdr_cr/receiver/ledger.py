"""The ledger, which keeps the promise for any on/off pattern and at every moment of a run:

    time in outage <= target * time on + allowance

While the primary is on at the power p, the credit changes by ``(target - F(p)) dt``, with F its
outage. The allowance is one exposure to the peak power, ``(F(1) - target) * reach``, where the
reach is how long a granted power can go on after the primary has come on.
"""

from sdr_cr.theory.constraint import OutageConstraint


class Ledger:
    """Credit is in seconds of outage, and starts at 0. Debt does not expire."""

    def __init__(self) -> None:
        self.credit_s = 0.0
        # What the primary has counted over what was charged. One deep fade of its own link loses
        # many allowances at once, at any power. So this debt is paid by aiming under the target,
        # and not by barring the idle power, which the primary seldom meets.
        self.counted_debt_s = 0.0
        self.on_s = self._outage_s = 0.0

    @property
    def delivered_outage(self) -> float | None:
        """The estimate for the run so far; `None` until the primary has been seen."""
        return min(max(self._outage_s / self.on_s, 0.0), 1.0) if self.on_s else None

    def charge(self, on_s: float, outage: float, target: float) -> None:
        """The primary was on for this long, and in outage for this share of that time."""
        self.on_s += on_s
        self._outage_s += outage * on_s
        self.credit_s += (target - outage) * on_s

    def correct(self, more_outage_s: float) -> None:
        """The primary's own count shows this much more outage than was charged; or less."""
        self._outage_s += more_outage_s
        self.counted_debt_s += more_outage_s
        if self.counted_debt_s < 0:
            self.merge()

    def merge(self) -> None:
        """Let the counted debt weigh on the credit like any other."""
        self.credit_s, self.counted_debt_s = self.credit_s - self.counted_debt_s, 0.0

    def repay(self, kept_credit_s: float) -> None:
        """Pay the counted debt with any credit over this much."""
        paid_s = min(max(self.credit_s - kept_credit_s, 0.0), self.counted_debt_s)
        self.credit_s, self.counted_debt_s = self.credit_s - paid_s, self.counted_debt_s - paid_s

    def cap(self, most_credit_s: float) -> None:
        """Give up credit over this much, so that a kind hour does not buy a long outage."""
        self.credit_s = min(self.credit_s, most_credit_s)

    def affordable_power(
        self, constraint: OutageConstraint, reach_s: float, unseen_s: float
    ) -> float:
        """Return the highest power whose worst case over `reach_s` stays within the allowance.

        In debt it must also pay for `unseen_s` more, the mean time for which a primary that the
        watch misses goes on meeting that power. The underlay power is always affordable, since it
        changes the credit by nothing.
        """
        if self.credit_s >= 0:
            return 1.0
        allowance_s = (constraint.curve.outage_at(1.0) - constraint.target) * reach_s
        spare = max(allowance_s + self.credit_s, 0.0) / (reach_s + unseen_s)
        return constraint.curve.power_at(constraint.target + spare)
