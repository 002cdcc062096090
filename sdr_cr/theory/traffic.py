"""How a primary's time on the air falls among the secondary's powers."""

from operator import add
from typing import NamedTuple, Self

import numpy as np

from sdr_cr.arrays import Real
from sdr_cr.messages import Plan
from sdr_cr.theory.scenario import Scenario

_ONSET_STEPS = 2000  # quantiles of the time at which a burst starts
_TINY = 1e-12  # keeps shares off 0 and 1, since the constraint divides by both


class Airtime(NamedTuple):
    """Time in seconds, by what the secondary sends and by whether the primary is on."""

    silent_on: float  # in the window and the guard
    idle_on: float  # at the idle power: the exposure
    busy_on: float
    idle_off: float
    busy_off: float

    @property
    def on_s(self) -> float:
        return self.silent_on + self.idle_on + self.busy_on

    @property
    def silent_share(self) -> float:
        """Of the primary's time, the share that meets silence."""
        return min(self.silent_on / max(self.on_s, _TINY**2), 1 - _TINY)

    @property
    def exposed_share(self) -> float:
        """Of the rest of its time, the share that meets the idle power."""
        share = self.idle_on / max(self.idle_on + self.busy_on, _TINY**2)
        return min(max(share, _TINY), 1 - _TINY)

    def times(self, factor: float) -> Self:
        return type(self)(*[factor * each for each in self])

    def plus(self, other: Self) -> Self:
        return type(self)(*map(add, self, other))


def expected_airtime(scenario: Scenario, plan: Plan) -> Airtime:
    """Return a mean frame's airtime, for exponential on and off times of `scenario.mean_on_s`.

    The window is taken as one look at the primary, at the window's end. With no mean length, the
    primary stays as it was then for the whole frame. A packet's time all goes to the highest
    power that it meets.
    """
    layout, on = scenario.layout, min(max(scenario.activity, _TINY), 1 - _TINY)
    frame_s = layout.frame_samples / layout.rate_hz
    # Times from the window's end: the burst runs from `start_s` to `end_s`.
    start_s = layout.guard_samples / layout.rate_hz
    end_s = frame_s - plan.sensing_samples / layout.rate_hz
    if layout.listen:
        start_s, end_s = 0.0, frame_s
    burst_s = end_s - start_s
    called_idle_off, missed = (1 - on) * (1 - plan.false_alarm), on * (1 - plan.detection)
    idle_s, idle_on_s = (called_idle_off + missed) * burst_s, missed * burst_s
    packet_s = scenario.link.harm.packet_s
    outside_s = max(packet_s / 2, packet_s - burst_s / 2)  # of one that lies across a burst's end
    spill_s = on * outside_s  # for each idle frame that began with no primary
    if scenario.mean_on_s is not None and not layout.listen:
        memory_s = scenario.mean_on_s * (1 - on)

        def time_on_s(on_at_s: Real | float, until_s: Real | float) -> Real:
            """How long, within the burst, a primary is on that is known to be on at `on_at_s`."""
            first_s = np.minimum(np.maximum(start_s, on_at_s), until_s)
            decay = [np.exp(-np.maximum(t - on_at_s, 0) / memory_s) for t in (first_s, until_s)]
            return np.asarray(
                on * (until_s - first_s) + (1 - on) * memory_s * (decay[0] - decay[1])
            )

        mean_off_s = memory_s / on
        comes_on = -float(np.expm1(-end_s / mean_off_s))
        onsets_s = -mean_off_s * np.log1p(
            -comes_on * (np.arange(_ONSET_STEPS) + 0.5) / _ONSET_STEPS
        )
        cuts_s = np.clip(onsets_s + (scenario.reaction_s or np.inf), start_s, end_s)
        idle_s -= called_idle_off * comes_on * float(np.mean(end_s - cuts_s))
        idle_on_s = called_idle_off * comes_on * float(np.mean(time_on_s(onsets_s, cuts_s)))
        idle_on_s += missed * float(time_on_s(0.0, end_s))
        on_at_end = -on * float(np.expm1(-end_s / memory_s))
        spill_s = comes_on * packet_s if scenario.reaction_s else on_at_end * outside_s
    busy_on_s = max(on * burst_s - idle_on_s, 0.0)
    silent_s = frame_s - burst_s
    sending_s = on * min(packet_s, silent_s) + busy_on_s
    spilled_s = min(missed * packet_s + called_idle_off * spill_s, sending_s)
    return Airtime(
        silent_on=on * max(silent_s - packet_s, 0.0),
        idle_on=idle_on_s + spilled_s,
        busy_on=sending_s - spilled_s,
        idle_off=max(idle_s - idle_on_s, 0.0),
        busy_off=max(burst_s - idle_s - busy_on_s, 0.0),
    )
