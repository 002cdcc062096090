"""The best idle and busy power for any traffic, under a plan's window and threshold."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from sdr_cr.arrays import Real
from sdr_cr.messages import Plan
from sdr_cr.theory.constraint import OutageConstraint
from sdr_cr.theory.rate import RateTable
from sdr_cr.theory.scenario import Scenario
from sdr_cr.theory.traffic import Airtime

_STEPS = np.linspace(0, 1, 33)  # idle powers that are tried; the rate is flat about its best
_RANGE = 100  # the rates are tabulated down to this factor under the underlay power


class Powers(NamedTuple):
    """As fractions of the peak power."""

    idle: float
    busy: float


class PowerChooser:
    """For one plan. Making one tabulates the rates, which is too slow for the urgent path."""

    def __init__(self, scenario: Scenario, plan: Plan) -> None:
        self._plan, self._mode = plan, scenario.mode
        self._miss = min(max(1 - plan.detection, 1e-12), 1 - 1e-12)
        self._rates = RateTable(scenario, (scenario.constraint.underlay_power or 1) / _RANGE)
        self._data_share = float(scenario.data_share(plan.sensing_samples))

    def choose(
        self,
        constraint: OutageConstraint,
        senders: Sequence[tuple[Airtime, float]],
        highest_idle: float = 1.0,
    ) -> Powers:
        """Return the powers with the highest rate that keep each sender's traffic within its aim.

        The rate is that beside the first sender. The powers also keep `constraint` against a
        primary that switches only between frames. So however kind the traffic seems, a busy frame
        never gets more than the underlay power.
        """
        shares = [(constraint, self._miss)] + [
            (
                OutageConstraint(constraint.curve, aim).beside_silence(x.silent_share),
                x.exposed_share,
            )
            for x, aim in senders
        ]
        steady = min(highest_idle, *(x.underlay_power for x, _ in shares))
        if steady == 0 or self._mode == "underlay":
            return Powers(steady, 0.0 if self._mode == "interweave" else steady)
        highest = min(highest_idle, *(float(x.highest_idle_power(share)) for x, share in shares))
        if self._mode == "interweave":
            return Powers(highest, 0.0)
        # The best is often the corner at which the traffic's limit on the busy power sets in.
        underlay = constraint.underlay_power
        corner = min(float(x.highest_idle_power(share, underlay)) for x, share in shares[1:])
        idle = np.append(highest * (steady / highest) ** _STEPS, min(max(corner, steady), highest))
        busy = reduce(np.minimum, (x.highest_busy_power(share, idle) for x, share in shares))
        best = int(self._mean_rate(senders[0][0], idle, busy).argmax())
        return Powers(min(float(idle[best]), highest), float(busy[best]))

    def plan(self, constraint: OutageConstraint, airtime: Airtime, powers: Powers) -> Plan:
        """Return the plan with these powers, and what they deliver on this traffic."""
        silent = airtime.silent_share
        sending = constraint.outage(airtime.exposed_share, powers.idle, powers.busy)
        rate = self._mean_rate(airtime, np.array([powers.idle]), np.array([powers.busy]))
        return replace(
            self._plan,
            power_idle=powers.idle,
            power_busy=powers.busy,
            outage=float(silent * constraint.curve.silent + (1 - silent) * sending),
            rate=self._data_share * rate.item(),
            feasible=constraint.feasible,
        )

    def _mean_rate(self, airtime: Airtime, idle: Real, busy: Real) -> Real:
        """Return bit/s/Hz while the secondary sends, for each pair of powers."""
        idle_s, busy_s = airtime.idle_on + airtime.idle_off, airtime.busy_on + airtime.busy_off
        presences = airtime.idle_on / (idle_s + 1e-300), airtime.busy_on / (busy_s + 1e-300)
        rates = self._rates(np.array([idle, busy]), np.array(presences)[:, None])
        return np.asarray((idle_s * rates[0] + busy_s * rates[1]) / (idle_s + busy_s + 1e-300))
