"""The outage constraint, written once and solved for each of its terms.

With F(p) the primary's outage at the secondary's power p, and `exposed` the share of the primary's
time on the air that meets the idle power, every plan keeps

    exposed F(idle) + (1 - exposed) F(busy) <= target.

For a primary that switches only between frames, `exposed` is the detector's miss probability.
"""

from dataclasses import dataclass

import numpy as np

from sdr_cr.arrays import Real
from sdr_cr.theory.outage import OutageCurve

Values = Real | float


@dataclass(frozen=True)
class OutageConstraint:
    """All methods take arrays that broadcast. Powers are fractions of the peak power."""

    curve: OutageCurve
    target: float

    @property
    def feasible(self) -> bool:
        """Whether the primary meets the target while the secondary is silent."""
        return self.curve.silent < self.target

    @property
    def underlay_power(self) -> float:
        """The highest power that meets the target even if the primary always meets it."""
        return self.curve.power_at(self.target)

    def beside_silence(self, silent: float) -> "OutageConstraint":
        """Return the constraint on the rest, if this share of the primary's time meets silence."""
        return OutageConstraint(
            self.curve, (self.target - silent * self.curve.silent) / (1 - silent)
        )

    def outage(self, exposed: float, idle: float, busy: float) -> float:
        """Return the constraint's left side."""
        return exposed * self.curve.outage_at(idle) + (1 - exposed) * self.curve.outage_at(busy)

    def highest_idle_power(self, exposed: Values, busy: float = 0.0) -> Real:
        """Return the most that an idle frame may get."""
        when_busy = self.curve.outage_at(busy) if busy else self.curve.silent
        return self._power_for_share(exposed, (1 - exposed) * when_busy)

    def highest_busy_power(self, exposed: Values, idle: Values) -> Real:
        """Return the most that a busy frame may get, which is never more than an idle one."""
        left = self._power_for_share(1 - exposed, exposed * self.curve.outage(idle))
        return np.minimum(left, idle)

    def highest_exposure(self, idle: Values) -> Real:
        """Return the largest share that may meet the `idle` power, if a busy frame gets nothing."""
        room = self.target - self.curve.silent
        return np.asarray(room / np.maximum(self.curve.outage(idle) - self.curve.silent, room))

    def _power_for_share(self, share: Values, spent: Values) -> Real:
        """Return the power for `share` of the time, once the rest has `spent` of the target."""
        return self.curve.power_for((self.target - spent) / share)
