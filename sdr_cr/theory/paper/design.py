"""The paper's designs: Algorithm 1 for the hybrid, (P7) for interweave and (P8) for underlay.

The paper designs for one known `h_ss`. A live receiver must fix its sensing time before it has
one, so here (P4) takes the rate terms averaged over channel draws, while (P6) is solved for each
draw. With one draw, this is Algorithm 1 to the letter.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from sdr_cr.arrays import Complex, Real
from sdr_cr.jit import kernel
from sdr_cr.messages import Plan
from sdr_cr.theory.beamformer import lemma2_rate, scaled_e1
from sdr_cr.theory.draws import gaussian_draws, matrix_root
from sdr_cr.theory.paper.beamformer import chord_beam, forms, generalised_eigenvector, invertible
from sdr_cr.theory.paper.outage import PaperOutage
from sdr_cr.theory.paper.sensing import exceedance, threshold_for
from sdr_cr.theory.planner import assess
from sdr_cr.theory.scenario import Scenario

DETECTION = 0.975  # Table I
DRAWS = 2500  # as in the paper's figures


class PaperDesign(NamedTuple):
    """One plan, with the figures that the paper's model claims and with the true ones."""

    claimed: Plan
    delivered: Plan


class RateTerms(NamedTuple):
    """Mean bit/s/Hz of one call's data section."""

    clear: float  # the primary is off: C_00 or C_10
    bound: float  # it is on, by Lemma 1: C_01
    high_inr: float  # it is on, by the high-INR form: D_11
    exact: float  # it is on, by Lemma 2: C_11


@dataclass(frozen=True)
class _Sensing:
    """A solution of (P4), with the power that the power rule gives it."""

    samples: int
    threshold: float | None
    false_alarm: float
    detection: float
    power_busy: float


def design_paper(scenario: Scenario, draws: int = DRAWS) -> PaperDesign:
    """Return the paper's design for `draws` channels."""
    values, vectors = np.linalg.eigh(scenario.r_ps)
    values = invertible(values)
    mixing = vectors.conj().T @ matrix_root(scenario.r_ss)
    channels = gaussian_draws(draws, len(values)) @ mixing.T + 1e-12
    return design_for_channels(scenario, values, channels)


def design_for_channels(scenario: Scenario, values: Real, channels: Complex) -> PaperDesign:
    """As `design_paper`, for ``(draws, M)`` channels in the eigenbasis of `r_ps`."""
    problem = _Problem(scenario, values, channels)
    sensing, busy = problem.solve()
    underlay = scenario.mode == "underlay"
    idle_power = sensing.power_busy if underlay else 1.0
    outage = problem.outage(idle_power) * (1 - sensing.detection) + sensing.detection * (
        problem.outage(sensing.power_busy) if sensing.power_busy else scenario.link.silent_outage
    )
    claimed = Plan(
        sensing_samples=sensing.samples,
        threshold=sensing.threshold,
        power_idle=idle_power,
        power_busy=sensing.power_busy,
        detection=sensing.detection,
        false_alarm=sensing.false_alarm,
        outage=float(outage),
        rate=float(
            problem.objective(
                sensing.samples, sensing.false_alarm, sensing.detection, busy.clear, busy.exact
            )
        ),
    )
    solvable = sensing.power_busy > 0 or (
        scenario.mode == "interweave" and outage <= scenario.outage_target * (1 + 1e-9)
    )
    if not solvable or scenario.link.silent_outage >= scenario.outage_target:
        silent = assess(scenario, sensing.samples, sensing.threshold, 0.0, 0.0)
        return PaperDesign(*[replace(silent, feasible=False)] * 2)

    delivered = assess(scenario, sensing.samples, sensing.threshold, idle_power, sensing.power_busy)
    if scenario.interference == "average":  # the paper's own weights, not the best ones
        calls = scenario.branches(
            np.array(delivered.false_alarm), 1 - np.array(delivered.detection)
        )
        rate = sum(
            chance * (terms.clear + presence * (terms.exact - terms.clear))
            for terms, (chance, presence) in zip(
                (busy if underlay else problem.idle, busy), calls, strict=True
            )
        )
        delivered = replace(delivered, rate=float(scenario.data_share(sensing.samples) * rate))
    return PaperDesign(claimed, delivered)


class _Problem:
    def __init__(self, scenario: Scenario, values: Real, channels: Complex) -> None:
        self._scenario, self._values, self._channels = scenario, values, channels
        self.outage = PaperOutage(scenario.link)
        self.idle = self._terms(1.0, _MATCHED)

    def _terms(self, power: float, beam: int, presence: float = 0.0) -> RateTerms:
        if power == 0:
            return RateTerms(0.0, 0.0, 0.0, 0.0)
        return RateTerms(*_mean_terms(self._values, self._channels * power**0.5, beam, presence))

    def objective(
        self,
        samples: Real | int,
        false_alarm: Real | float,
        detection: Real | float,
        busy_off: float,
        busy_on: float,
    ) -> Real:
        """The paper's C: Lemma 1's bound on an idle call, and the given rates on a busy one."""
        on = self._scenario.activity
        if self._scenario.mode == "underlay":
            false_alarm = detection = 1.0
        absent = (1 - false_alarm) * self.idle.clear + false_alarm * busy_off
        present = (1 - detection) * self.idle.bound + detection * busy_on
        return self._scenario.data_share(samples) * ((1 - on) * absent + on * present)

    def solve(self) -> tuple[_Sensing, RateTerms]:
        scenario = self._scenario
        if scenario.mode == "underlay":
            power = self.outage.power_for(scenario.outage_target)
            busy = self._terms(power, _CHORD, scenario.activity)
            if scenario.layout.pinned_sensing_samples is None:
                return _Sensing(0, None, 1.0, 1.0, power), busy
            return self._best_sensing(busy, power), busy
        if scenario.mode == "interweave":
            return self._best_sensing(self._terms(0, _MATCHED), 0.0), self._terms(0, _MATCHED)
        # Algorithm 1, from MRC if the primary is mostly off, else from Proposition 2's beam.
        power = self._power_rule(scenario.detection or DETECTION)
        busy = self._terms(power, _MATCHED if scenario.activity < 0.5 else _GENERALISED)
        sensing = None
        for _ in range(20):
            previous, sensing = sensing, self._best_sensing(busy, None)
            if sensing == previous:  # so (P6), and the objective, would not change either
                break
            call = scenario.branches(np.array(sensing.false_alarm), 1 - np.array(sensing.detection))
            busy = self._terms(sensing.power_busy, _CHORD, float(call[1][1]))
        assert sensing is not None
        return sensing, busy

    def _power_rule(self, detection: float) -> float:
        missed = (1 - detection) * float(self.outage(1.0))
        return self.outage.power_for((self._scenario.outage_target - missed) / (detection + 1e-300))

    def _best_sensing(self, busy: RateTerms, power_busy: float | None) -> _Sensing:
        """(P4) and (P7). Lemma 3's concavity fails at small N, so N is searched as an integer."""
        scenario, layout = self._scenario, self._scenario.layout
        windows = np.unique(np.geomspace(2, layout.usable_samples, 4000).round())
        if layout.pinned_sensing_samples is not None:
            windows = np.array([float(layout.pinned_sensing_samples)])
        # The paper senses on one antenna; several are pooled as more samples.
        pooled = windows * scenario.sensing.antennas
        snr = float(np.mean(scenario.sensing.snr_eigenvalues))
        target = scenario.detection or DETECTION
        if scenario.mode == "interweave" and scenario.detection is None:
            full = float(self.outage(1.0))
            needed = (full - scenario.outage_target) / (full - scenario.link.silent_outage + 1e-300)
            target = min(max(needed, 1e-9), 1 - 1e-9)
        if scenario.false_alarm is None:
            thresholds = threshold_for(pooled, target, snr)
        else:
            thresholds = threshold_for(pooled, scenario.false_alarm, 0.0)
        false_alarm, detection = (exceedance(pooled, thresholds, x) for x in (0.0, snr))
        rates = self.objective(windows, false_alarm, detection, busy.clear, busy.high_inr)
        best = int(np.where(thresholds > 0, rates, -np.inf).argmax())
        return _Sensing(
            int(windows[best]),
            max(float(thresholds[best]), 1e-9),
            float(false_alarm[best]),
            float(detection[best]),
            self._power_rule(float(detection[best])) if power_busy is None else power_busy,
        )


_MATCHED, _GENERALISED, _CHORD = range(3)


@kernel
def _mean_terms(
    values: Real, channels: Complex, beam: int, presence: float
) -> tuple[float, float, float, float]:
    clear = bound = high_inr = exact = 0.0
    for d in range(len(channels)):
        if beam == _GENERALISED:
            x = generalised_eigenvector(values, channels[d])[2]
        elif beam == _CHORD:
            x = chord_beam(values, channels[d], 1 - presence, presence)
        else:
            x = channels[d] / math.sqrt(np.sum(np.abs(channels[d]) ** 2))
        signal, leak = forms(values, channels[d], x)
        clear += math.log2(signal)
        bound += math.log2(1 + (signal - 1) / (1 + leak))
        log_ratio = math.log(signal / leak)
        high_inr += (log_ratio + scaled_e1(log_ratio) + np.euler_gamma) / math.log(2)
        exact += lemma2_rate(signal - 1, leak, 1.0)
    count = len(channels)
    return clear / count, bound / count, high_inr / count, exact / count
