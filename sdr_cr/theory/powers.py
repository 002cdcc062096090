"""The best idle and busy power for any traffic, under a plan's window and threshold."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from sdr_cr.arrays import Real
from sdr_cr.messages import Plan
from sdr_cr.theory.constraint import OutageConstraint
from sdr_cr.theory.outage import OutageCurve
from sdr_cr.theory.rate import RateTable
from sdr_cr.theory.scenario import Scenario
from sdr_cr.theory.traffic import Airtime

_STEPS = np.linspace(0, 1, 33)  # idle powers that are tried; the rate is flat about its best
# Where the peak is rationed, these shares of the target are tried for the other frames.
_STEADY_SHARES = np.array([0.01, 0.05, 0.2, 0.5])
# Over a step, harm comes in lumps, and is paid for by the busy frames' power. A real modem gains
# less from a surplus than Shannon's formula does. So one steady power stays unless this is won.
_WORTH_A_STEP = 1.05
_RANGE = 100  # the rates are tabulated down to this factor under the underlay power


class Powers(NamedTuple):
    """As fractions of the peak power."""

    idle: float
    busy: float
    peak_share: float = 1.0  # of the idle frames that get `idle`; the rest get `busy`


def mean_outage(curve: OutageCurve, airtime: Airtime, powers: Powers) -> float:
    """Return the outage of a primary whose time falls so among these powers."""
    exposed, silent = airtime.exposed_share * powers.peak_share, airtime.silent_share
    sending = exposed * curve.outage_at(powers.idle) + (1 - exposed) * curve.outage_at(powers.busy)
    return float(silent * curve.silent + (1 - silent) * sending)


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
        best = int((rates := self._mean_rate(senders[0][0], idle, busy)).argmax())
        rate, powers = rates[best], Powers(min(float(idle[best]), highest), float(busy[best]))
        if not constraint.curve.is_step(constraint.target):
            return powers
        if highest_idle == 1:
            rate, powers = max((rate, powers), self._rationed_peak(shares, senders[0][0]))
        steady_rate = rates[len(_STEPS) - 1]
        return powers if rate > _WORTH_A_STEP * steady_rate else Powers(steady, steady)

    def _rationed_peak(
        self, shares: list[tuple[OutageConstraint, float]], airtime: Airtime
    ) -> tuple[float, Powers]:
        """Past a step the peak does no more harm than any power, so some frames may get it."""
        curve, least = shares[0][0].curve, min(x.target for x, _ in shares)
        busy = curve.power_for(curve.silent + (least - curve.silent) * _STEADY_SHARES)
        steady, peak = curve.outage(busy), curve.outage_at(1.0)
        each = [(x.target - steady) / (exposed * (peak - steady)) for x, exposed in shares]
        share = np.minimum(np.min(each, axis=0), 1)
        rates = self._mixed_rate(airtime, np.ones_like(busy), busy, share)
        best = int(rates.argmax())
        return float(rates[best]), Powers(1.0, float(busy[best]), float(share[best]))

    def plan(self, constraint: OutageConstraint, airtime: Airtime, powers: Powers) -> Plan:
        """Return the plan with these powers, and what they deliver on this traffic."""
        idle, busy, share = powers
        rate = self._mixed_rate(airtime, np.array([idle]), np.array([busy]), share)
        return replace(
            self._plan,
            power_idle=powers.idle,
            power_busy=powers.busy,
            peak_share=share,
            outage=mean_outage(constraint.curve, airtime, powers),
            rate=self._data_share * rate.item(),
            feasible=constraint.feasible,
        )

    def _mixed_rate(self, airtime: Airtime, idle: Real, busy: Real, share: Real | float) -> Real:
        rate = self._mean_rate(airtime, idle, busy)
        if np.all(share == 1):
            return rate
        return share * rate + (1 - share) * self._mean_rate(airtime, busy, busy)

    def _mean_rate(self, airtime: Airtime, idle: Real, busy: Real) -> Real:
        """Return bit/s/Hz while the secondary sends, for each pair of powers."""
        idle_s, busy_s = airtime.idle_on + airtime.idle_off, airtime.busy_on + airtime.busy_off
        presences = airtime.idle_on / (idle_s + 1e-300), airtime.busy_on / (busy_s + 1e-300)
        rates = self._rates(np.array([idle, busy]), np.array(presences)[:, None])
        return np.asarray((idle_s * rates[0] + busy_s * rates[1]) / (idle_s + busy_s + 1e-300))
