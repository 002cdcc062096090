"""What the primary suffers in a simulated frame, from drawn channels and never from the curve."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from sdr_cr.arrays import Real
from sdr_cr.simulation.traffic import Spans
from sdr_cr.theory.channel import Channel, Levels
from sdr_cr.theory.draws import matrix_root
from sdr_cr.theory.harm import Harm


class ChannelDraws:
    """Random draws of both channels to the primary's receiver."""

    def __init__(self, random: np.random.Generator, channel: Channel) -> None:
        self._random, self._channel = random, channel
        scattered, pair = 1 / (1 + channel.k_factor), (channel.r_pp, channel.r_sp)
        self._roots = [math.sqrt(scattered / 2) * matrix_root(each).T for each in pair]
        self._sights = [np.sqrt((1 - scattered) * each.diagonal().real) for each in pair]

    def draw(self, count: int) -> Levels:
        random, channel = self._random, self._channel
        if channel.measured is not None:
            levels = channel.measured.rows(
                random.integers(len(channel.measured.signal), size=count)
            )
        else:
            white = random.standard_normal((2, count, 2 * len(channel.r_pp))).view(np.complex128)
            own, ours = (self._sights[k] + white[k] @ self._roots[k] for k in range(2))
            levels = Levels.of(own, ours, channel.best_antenna)
        if channel.shadowing_db:
            levels = levels.times(*10 ** (random.normal(0, channel.shadowing_db, (2, count)) / 10))
        return levels


def mean_harm(harm: Harm, levels: Levels, power_scale: Real | float) -> Real:
    """Return the mean over the draws, at each power."""
    sinr = levels.signal / (1 + np.multiply.outer(power_scale, levels.leak))
    heard = np.multiply.outer(power_scale, levels.heard)
    if harm.inr_limit is not None:
        lost = heard > harm.inr_limit
    elif harm.loss_curve is not None:
        lost = np.interp(10 * np.log10(sinr), *harm.loss_curve, left=1)
    else:
        lost = sinr < harm.sinr_threshold
    if harm.carrier_sense is not None:
        lost = np.maximum(lost, heard > harm.carrier_sense)
    return np.asarray(lost.mean(axis=-1))


class Packets:
    """Cuts a primary's bursts into packets, each of which meets the highest power in it.

    With a length of 0, each moment stands alone.
    """

    def __init__(self, packet_samples: int) -> None:
        self._length = packet_samples
        self._begun, self._power, self._end = 0, 0.0, 0  # of the packet that is under way

    def met(
        self, start: int, spans: Spans, edges: Sequence[int], powers: Sequence[float]
    ) -> dict[float, int]:
        """Return the samples, by power, of the packets that end in the frame at sample `start`.

        The secondary sent at ``powers[k]`` from ``edges[k]`` to the next edge.
        """
        found: dict[float, int] = {}
        for on, off in spans:
            for first, last, power in zip(edges, edges[1:], powers, strict=False):
                if (first := max(first, on)) < (last := min(last, off)):
                    for each, samples in self._add(start + first, last - first, power):
                        found[each] = found.get(each, 0) + samples
        return found

    def _add(self, start: int, samples: int, power: float) -> Iterator[tuple[float, int]]:
        if self._begun and start != self._end:  # a burst ended with a shorter packet
            yield self._power, self._begun
            self._begun = 0
        self._end = start + samples
        if self._begun:
            taken = min(samples, self._length - self._begun)
            self._begun, samples = self._begun + taken, samples - taken
            self._power = max(self._power, power)
            if self._begun < self._length:
                return
            yield self._power, self._length
        self._begun, self._power = samples % self._length if self._length else 0, power
        if samples > self._begun:
            yield power, samples - self._begun
