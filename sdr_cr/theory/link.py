"""The primary's link. Its curve F(p) is the mean of a harm over draws of a channel."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from sdr_cr.theory.channel import Channel
from sdr_cr.theory.draws import kronecker_axes
from sdr_cr.theory.harm import Harm, tripping_powers
from sdr_cr.theory.outage import OutageCurve
from sdr_cr.theory.rayleigh import rayleigh_curve

# These draws give an outage of 0.5 % to about a hundredth of itself. A large array takes fewer,
# since its own gain varies less. Blocks keep the work in the cache, and let other threads run.
_DRAWS, _MOST_GAINS, _BLOCK_DRAWS = 1 << 19, 1 << 21, 1 << 13


class _Drawn(NamedTuple):
    curve: OutageCurve
    deferral: OutageCurve | None
    margin: OutageCurve  # the distribution of `Harm.margins`


@dataclass(frozen=True, eq=False)
class PrimaryLink:
    """`level_key` is the setting that gave the primary's own level."""

    channel: Channel
    harm: Harm
    level_key: str = "primary.snr_db"

    @cached_property
    def curve(self) -> OutageCurve:
        """F at every power up to the peak."""
        channel, harm = self.channel, self.harm
        if channel.is_rayleigh and harm.is_threshold:
            return rayleigh_curve(channel.r_pp, channel.r_sp, harm.sinr_threshold)
        return self._drawn.curve

    @property
    def silent_outage(self) -> float:
        """The outage with the secondary silent: the paper's G."""
        return self.curve.silent

    def deferral_at(self, power_scale: float) -> float:
        """Return the chance that this power trips the primary's carrier sense."""
        curve = None if self.harm.carrier_sense is None else self._drawn.deferral
        return curve.outage_at(power_scale) if curve else 0.0

    def shortfall(self, outage: float) -> float:
        """Return the factor on the primary's own level that gives this outage in silence."""
        margin = self._drawn.margin.power_at(outage)
        return 1 / margin if margin else math.inf

    def times(self, own: float = 1.0, ours: float = 1.0) -> Self:
        """Return the link whose two mean levels are these multiples of the stated ones."""
        return replace(self, channel=self.channel.times(own, ours))

    @cached_property
    def _drawn(self) -> _Drawn:
        channel, harm, blocks = self.channel, self.harm, []
        count = min(_DRAWS, _MOST_GAINS // len(channel.r_pp)) if channel.fades else _DRAWS
        if channel.measured is not None:  # each row counts equally
            count -= count % len(channel.measured.signal)
        for start in range(0, count, _BLOCK_DRAWS):
            index = np.arange(start, min(start + _BLOCK_DRAWS, count))
            uniform = kronecker_axes(index)
            for_harm = next(uniform)
            levels = channel.levels(index, uniform)
            margins = harm.margins(levels, for_harm)
            tripping = tripping_powers(levels, harm.carrier_sense or math.inf)
            blocks.append(np.array([harm.harmful_powers(levels, margins), tripping, margins]))
        with np.errstate(over="ignore"):  # a power beyond single precision may as well be infinite
            harmful, tripping, margins = np.concatenate(blocks, axis=1, dtype=np.float32)
        deferral = None if harm.carrier_sense is None else OutageCurve.of_draws(tripping)
        return _Drawn(OutageCurve.of_draws(harmful), deferral, OutageCurve.of_draws(margins))
