"""Scoring a receiver from the simulator's truth, never from its own estimates."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from sdr_cr.arrays import Complex, Real, from_pairs
from sdr_cr.messages import Beam, Decision
from sdr_cr.simulation.air import Air
from sdr_cr.theory.draws import matrix_root

MEASURES = ("outage", "detection", "false_alarm", "rate")
# The primary's own channels touch nothing else, so each frame is scored against many of them.
_PRIMARY_DRAWS = 32
_Z = 1.96


class Estimate(NamedTuple):
    """A measured mean, and its 95 % confidence interval."""

    mean: float
    low: float
    high: float


class Score:
    """Weighted sums of each measure, which can be added across processes."""

    def __init__(self) -> None:
        self.frames = 0
        self.occupancy: Counter[str] = Counter()  # frames, by what they were called
        self.power_sum = 0.0  # of each frame's power_scale
        self._sums: Real = np.zeros((len(MEASURES), 5))  # of w, w x, w^2, w^2 x and w^2 x^2

    def add(self, measure: str, value: float, weight: float = 1.0) -> None:
        square = weight * weight
        terms = (weight, weight * value, square, square * value, square * value * value)
        self._sums[MEASURES.index(measure)] += terms

    def merge(self, other: "Score") -> None:
        self.frames += other.frames
        self.occupancy += other.occupancy
        self.power_sum += other.power_sum
        self._sums += other._sums

    def estimates(self) -> dict[str, Estimate | None]:
        """Return each measure; `None` if no frame bore on it."""
        return {measure: self._estimate(measure) for measure in MEASURES}

    def _estimate(self, measure: str) -> Estimate | None:
        total, weighted, squares, cross, second = self._sums[MEASURES.index(measure)].tolist()
        if total == 0:
            return None
        mean, count = weighted / total, total * total / squares
        variance = max(second - 2 * mean * cross + mean * mean * squares, 0) / total**2
        if measure == "rate":
            return Estimate(mean, mean - _Z * variance**0.5, mean + _Z * variance**0.5)
        # Wilson's interval, for as many coin tosses as would have this variance.
        if variance > 1e-18:
            count = mean * (1 - mean) / variance
        pull = _Z**2 / count
        centre = (mean + pull / 2) / (1 + pull)
        half = math.sqrt(mean * (1 - mean) * pull + pull * pull / 4) / (1 + pull)
        return Estimate(mean, max(centre - half, 0.0), min(centre + half, 1.0))


class Referee:
    """Scores each frame of a run on `air`."""

    def __init__(self, air: Air, seed: list[int]) -> None:
        self.score = Score()
        self._air, self._link = air, air.scenario.link
        self._roots = matrix_root(self._link.r_pp), matrix_root(self._link.r_sp)
        self._random = np.random.default_rng([*seed, 1])

    def decision(self, decision: Decision) -> None:
        self.last_decision = decision

    def beam(self, beam: Beam) -> None:
        """Score the frame, whose decision must have been given."""
        decision = self.last_decision
        truth, score, length = self._air.truth, self.score, decision.frame_samples
        score.frames += 1
        score.occupancy[decision.occupancy] += 1
        score.power_sum += decision.power_scale

        def share_on(start: int) -> float:
            """The part of the frame from `start` on in which the primary sends."""
            before = min(max((truth.switch_sample - start) / max(length - start, 1), 0), 1)
            return truth.on_at_start * before + truth.on_at_end * (1 - before)

        switched = truth.on_at_start != truth.on_at_end
        if not (switched and truth.switch_sample < decision.sensing_samples):
            called = decision.occupancy != "idle"
            score.add("detection" if truth.on_at_start else "false_alarm", called)
        if (exposed := share_on(truth.burst_sample)) > 0:
            outages = draw_outages(
                self._random,
                self._roots,
                self._link.sinr_threshold,
                truth.power_scale,
                _PRIMARY_DRAWS,
            )
            score.add("outage", outages, exposed)
        rate = 0.0
        if beam.weights is not None:
            data_start = truth.burst_sample + decision.pilot_samples
            w = (from_pairs(beam.weights) * self._air.gains).conj()
            signal = truth.power_scale * abs(w @ truth.h_ss) ** 2
            noise = truth.noise_power * np.vdot(w, w).real
            on = share_on(data_start)
            rate = (1 - on) * math.log2(1 + signal / noise)
            rate += on * math.log2(1 + signal / (noise + abs(w @ truth.h_ps) ** 2))
            rate *= 1 - data_start / length
        score.add("rate", rate)


def draw_outages(
    random: np.random.Generator,
    roots: tuple[Complex, Complex],
    sinr_threshold: float,
    power_scale: float,
    draws: int,
) -> float:
    """Return the share of outages in fresh primary channels, given the roots of R_pp and R_sp."""
    white = random.standard_normal((2, draws, 2 * len(roots[0]))).view(np.complex128)
    own, other = white[0] @ roots[0].T, white[1] @ roots[1].T  # each of twice the true power
    gain = np.einsum("dm,dm->d", own.conj(), own).real
    leak = np.abs(np.einsum("dm,dm->d", own.conj(), other)) ** 2 / gain
    return np.count_nonzero(gain / (2 + power_scale * leak) < sinr_threshold) / draws
