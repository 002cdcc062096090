"""What counts as harm to the primary, in one draw of its channels."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sdr_cr.arrays import Real
from sdr_cr.theory.channel import Levels

_TINY = 1e-30


class LossCurve(NamedTuple):
    """Linear between its rows. Under the first all is lost, and past the last its loss holds."""

    sinr_db: Real  # rising
    loss: Real  # falling, or level


@dataclass(frozen=True, eq=False)
class Harm:
    """An SINR under the threshold, unless a `loss_curve` or an `inr_limit` takes its place.

    Tripping the `carrier_sense` is harm beside any of those. The limits are over the noise.
    """

    sinr_threshold: float
    loss_curve: LossCurve | None = None
    inr_limit: float | None = None
    carrier_sense: float | None = None
    packet_s: float = 0.0  # the unit that is lost whole if any part of it is hit

    @property
    def is_threshold(self) -> bool:
        return self.loss_curve is None and self.is_loss

    @property
    def is_loss(self) -> bool:
        """Whether the primary's own count of lost packets shows all of it."""
        return self.inr_limit is None and self.carrier_sense is None

    def margins(self, levels: Levels, uniform: Real) -> Real:
        """Return each draw's SNR over the SINR that it needs.

        A loss curve is the same as a threshold that is drawn for each packet, by `uniform`.
        """
        if self.inr_limit is not None:
            return np.full(len(uniform), math.inf)
        if self.loss_curve is None:
            return levels.signal / self.sinr_threshold
        sinr_db, loss = self.loss_curve
        needs_db = np.interp(uniform, loss[::-1], sinr_db[::-1], left=math.inf)
        return np.asarray(levels.signal * np.exp(-math.log(10) / 10 * needs_db))

    def harmful_powers(self, levels: Levels, margins: Real) -> Real:
        """Return the least power scale that harms each draw; 0 or less if silence does."""
        limit = min(self.inr_limit or math.inf, self.carrier_sense or math.inf)
        spoiling = (margins - 1).astype(float) / np.maximum(levels.leak, _TINY)
        return np.asarray(np.minimum(spoiling, tripping_powers(levels, limit)))


def tripping_powers(levels: Levels, limit: float) -> Real:
    """Return the power scale at which one antenna hears the secondary at `limit` over the noise."""
    return np.asarray(limit / np.maximum(levels.heard, _TINY).astype(float))
