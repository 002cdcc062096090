"""Scoring a receiver from the simulator's truth, never from its own estimates."""

import math
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sdr_cr.arrays import Complex, Real
from sdr_cr.messages import Beam, Decision
from sdr_cr.receiver.frame_receiver import FrameReceiver
from sdr_cr.simulation.air import Air
from sdr_cr.simulation.harm import ChannelDraws, Packets, mean_harm
from sdr_cr.simulation.scene import Scene
from sdr_cr.simulation.spectral import densities, frame_rate
from sdr_cr.simulation.traffic import Spans, on_samples

MEASURES = ("outage", "detection", "false_alarm", "rate")
# The primary's own channels touch nothing else, so each frame is scored against many of them.
_PRIMARY_DRAWS = 32
_Z = 1.96


class Estimate(NamedTuple):
    """A measured mean, and its 95 % confidence interval."""

    mean: float
    low: float
    high: float


def names_for_each(measure: str, primaries: int) -> list[str]:
    """Return the name under which each primary has a measure of its own."""
    return [f"{measure}_{k + 1}" for k in range(primaries)] if primaries > 1 else [measure]


class Score:
    """Weighted sums of each measure, which can be added across processes."""

    def __init__(self, primaries: int = 1) -> None:
        self._primaries = primaries
        self.frames = 0
        self.occupancy: Counter[str] = Counter()  # frames, by what they were called
        self.power_sum = 0.0  # of each frame's power_scale
        # For each measure, the sums of w, w x, w^2, w^2 x and w^2 x^2.
        self._sums: defaultdict[str, Real] = defaultdict(partial(np.zeros, 5))

    def add(self, measure: str, value: float, weight: float = 1.0) -> None:
        square = weight * weight
        terms = (weight, weight * value, square, square * value, square * value * value)
        self._sums[measure] += terms

    def merge(self, other: "Score") -> None:
        self.frames += other.frames
        self.occupancy += other.occupancy
        self.power_sum += other.power_sum
        self._primaries = max(self._primaries, other._primaries)
        for measure, sums in other._sums.items():
            self._sums[measure] += sums

    def estimates(self) -> dict[str, Estimate | None]:
        """Return each measure; `None` if no frame bore on it.

        With several primaries, `outage` is the highest of `outage_1`, `outage_2` and so on.
        Those that sense the carrier have `held_up` in the same way: the share of their packets
        that did not start when they would have with the secondary silent.
        """
        found = {name: self._estimate(name) for name in MEASURES}
        outages = names_for_each("outage", self._primaries)
        held_up = [x for x in names_for_each("held_up", self._primaries) if x in self._sums]
        for measure, names in (("outage", outages), ("held_up", held_up)):
            if each := {name: self._estimate(name) for name in names}:
                found |= each | {measure: max(filter(None, each.values()), default=None)}
        return found

    def _estimate(self, measure: str) -> Estimate | None:
        total, weighted, squares, cross, second = self._sums[measure].tolist()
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
    """Scores each frame of a run on `air`, from the truth, the powers and the weights alone."""

    def __init__(self, air: Air, seed: list[int], receiver: FrameReceiver) -> None:
        self._receiver = receiver
        self.score = Score(air.primaries)
        self._air, self._harm = air, air.scenario.link.harm
        self._draws = ChannelDraws(np.random.default_rng([*seed, 1]), air.scenario.link.channel)
        packet_samples = round(self._harm.packet_s * air.scenario.layout.rate_hz)
        self._packets = [Packets(packet_samples) for _ in range(air.primaries)]
        self._beam: Beam | None = None  # of a frame that has yet to be scored

    def decision(self, decision: Decision) -> None:
        self.finish()
        self.last_decision, self._truth = decision, self._air.truth

    def beam(self, beam: Beam) -> None:
        self._beam = beam

    def finish(self) -> None:
        """Score the last frame, if it got as far as its beam and has not been scored yet."""
        if (beam := self._beam) is None:
            return
        decision, truth, score, self._beam = self.last_decision, self._truth, self.score, None
        score.frames += 1
        score.occupancy[decision.occupancy] += 1
        score.power_sum += decision.power_scale
        if (scene := truth.scene) is not None:
            self._score_calls(scene, decision)
            self._score_each_outage(scene, decision)
            names = names_for_each("held_up", len(scene.primaries))
            for index, (held_up, due) in truth.held_up.items():
                score.add(names[index], held_up / max(due, 1), due)
            score.add("rate", self._rate_across_band(scene, decision, beam))
            return
        window = max(decision.sensing_samples, 1)
        if (on := truth.on_samples(0, window)) in (0, window):
            score.add("detection" if on else "false_alarm", decision.occupancy != "idle")
        self._score_outage(decision.frame_samples)
        score.add("rate", 0.0 if beam.weights is None else self._rate(decision))

    def _score_outage(self, length: int) -> None:
        """The outage is the mean over all of the primary's time on the air, silence included."""
        truth, burst = self._truth, min(self._truth.burst_sample, length)
        if self.last_decision.sensing_samples == length:
            burst = 0  # listening has no burst, so the power is scored as if it held throughout
        edges = 0, burst, max(truth.cut_sample, burst), length
        powers = 0.0, truth.power_scale, truth.cut_power_scale
        self._add_outage("outage", self._packets[0], truth.spans, edges, powers)

    def _add_outage(
        self,
        name: str,
        packets: Packets,
        spans: Spans,
        edges: Sequence[int],
        powers: Sequence[float],
    ) -> None:
        if met := packets.met(self._truth.frame * edges[-1], spans, edges, powers):
            levels = self._air.walked_levels(self._truth.frame) or self._draws.draw(_PRIMARY_DRAWS)
            outages, on = mean_harm(self._harm, levels, np.array([*met])), np.array([*met.values()])
            self.score.add(name, float(outages @ on / on.sum()), float(on.sum() / edges[-1]))

    def _rate(self, decision: Decision) -> float:
        """Return the rate of the receiver's output, by the weights that each stretch was given."""
        truth, length, data = self._truth, decision.frame_samples, self._receiver.state().data
        data_start = truth.burst_sample + decision.pilot_samples
        if data is None or not data.applied or data_start >= length:
            return 0.0
        starts = [data_start + at for at, _ in data.applied]
        total = 0.0
        for start, stop in pairwise(sorted({*starts, max(truth.cut_sample, data_start), length})):
            w = (data.applied[bisect_right(starts, start) - 1][1] * self._air.gains).conj()
            power = truth.power_scale if start < truth.cut_sample else truth.cut_power_scale
            signal, noise = power * abs(w @ truth.h_ss) ** 2, truth.noise_power * np.vdot(w, w).real
            on = truth.on_samples(start, stop)
            total += (stop - start - on) * math.log2(1 + signal / noise)
            total += on * math.log2(1 + signal / (noise + abs(w @ truth.h_ps) ** 2))
        return total / length

    def _score_calls(self, scene: Scene, decision: Decision) -> None:
        """A detection is the share of a primary's band that is not called idle.

        False alarms count in the sub-bands that neither hold a primary nor lie next to one.
        """
        called = np.array(decision.subband_occupancy or [decision.occupancy]) != "idle"
        window, empty = max(decision.sensing_samples, 1), np.ones(len(called), bool)
        for primary in scene.primaries:
            if on := on_samples(primary.spans, 0, window):
                shares = primary.extent.shares(len(called))
                for step in (-1, 0, 1):
                    empty &= np.roll(shares, step) == 0
                if on == window:
                    self.score.add("detection", float(np.average(called, weights=shares)))
        if empty.any():
            self.score.add("false_alarm", float(called[empty].mean()), float(empty.mean()))

    def _score_each_outage(self, scene: Scene, decision: Decision) -> None:
        """Each primary meets the density that the samples really sent have in its own band."""
        if not (truth := self._truth).spans:
            return
        length, extents = decision.frame_samples, [each.extent for each in scene.primaries]
        if decision.sensing_samples == length:  # as in `_score_outage`
            allowed = decision.subband_power_scale or [decision.power_scale]
            edges = [0, length]
            shares = (each.shares(len(allowed)) for each in extents)
            met = np.array([[np.average(allowed, weights=each) for each in shares]])
        else:
            burst = length - (0 if scene.burst is None else scene.burst.length)
            edges = [0, burst, max(truth.cut_sample, burst), length]
            met = np.array([densities(scene.sent[a:b], extents) for a, b in pairwise(edges)])
        for k, name in enumerate(names_for_each("outage", len(extents))):
            self._add_outage(
                name, self._packets[k], scene.primaries[k].spans, edges, met[:, k].tolist()
            )

    def _rate_across_band(self, scene: Scene, decision: Decision, beam: Beam) -> float:
        """With sub-bands, the published weights are taken to hold for all of the data."""
        data_start = self._truth.burst_sample + decision.pilot_samples
        applied: list[tuple[int, Complex]] = []
        if beam.subband_weights is not None:
            applied = [(0, np.array(beam.subband_weights, float).view(np.complex128)[..., 0])]
        elif beam.weights is not None and (data := self._receiver.state().data) is not None:
            applied = [(at, each[None]) for at, each in data.applied]
        if not applied or data_start >= decision.frame_samples:
            return 0.0
        weights = [(data_start + at, each * self._air.gains) for at, each in applied]
        return frame_rate(scene, self._truth, weights, self._air.noise_colour)
