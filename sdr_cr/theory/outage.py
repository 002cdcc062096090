"""F(p): the harm that the secondary does to the primary at each power, as a table."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from sdr_cr.arrays import Real, from_db
from sdr_cr.theory.log_table import LogTable

# A power that is aimed for stays this far under a jump of F, since no transmitter holds its level
# more closely. A jump under the second number is only the grain of a set of draws.
STEP_MARGIN, _LEAST_JUMP = from_db(0.3), 2e-3
_STEP_WIDTH = from_db(6)  # from 2 % to a half, Rayleigh fading takes 7.5 dB or more
_RANKS = 1024  # of a set of draws that are kept, each within 1.3 % of the next
_HIGHEST_POWER, _LOG_OF_NOTHING = 1e30, -800.0  # finite, so that tables can hold them
_ROUNDING = 1e-9  # taken off an outage that is aimed for, so that rounding never exceeds it


@dataclass(frozen=True, eq=False)
class OutageCurve:
    """Powers are fractions of the secondary's peak."""

    silent: float  # F(0)
    log_powers: Real  # rising, and repeated where F jumps
    log_excess: Real  # of F(p) - F(0) at those powers; below them the excess is linear in power

    @classmethod
    def of_draws(cls, harmful_powers: Real) -> Self:
        """Return the distribution of the least power that harms each draw; 0 if silence does."""
        powers = np.sort(np.append(np.minimum(harmful_powers, _HIGHEST_POWER), _HIGHEST_POWER))
        count, silent = len(harmful_powers), int(np.searchsorted(powers, 0, "right"))
        rest = powers[silent:]
        ranks = np.unique(np.geomspace(1, len(rest), _RANKS).round().astype(int))
        # Where draws are equal, both ends of the jump are kept.
        kept = np.append(rest[ranks - 1], rest[-2:])
        ranks = np.union1d(rest.searchsorted(kept) + 1, rest.searchsorted(kept, "right"))
        log_excess = np.log(ranks / count)
        if len(rest) > 1 and rest[0] == rest[1]:  # nothing comes before the first jump
            log_excess[0] = _LOG_OF_NOTHING
        return cls(silent / count, np.log(rest[ranks - 1].astype(float)), log_excess)

    def outage(self, power_scale: ArrayLike) -> Real:
        """Return F at each power scale in [0, 1]."""
        return np.asarray(np.minimum(self.silent + self._excess(power_scale), 1), np.float64)

    def outage_at(self, power_scale: float) -> float:
        """Return the same at one power, far sooner."""
        return min(self.silent + self._excess.at(power_scale), 1.0)

    def power_for(self, outage: ArrayLike) -> Real:
        """Return the highest power scale, up to 1, that keeps to each `outage`; else 0."""
        excess = (np.asarray(outage) - self.silent) * (1 - _ROUNDING)
        return np.where(excess > 0, np.minimum(self._power(excess), 1), 0.0)

    def power_at(self, outage: float) -> float:
        """Return the same for one outage, far sooner."""
        excess = (outage - self.silent) * (1 - _ROUNDING)
        return min(self._power.at(excess), 1.0) if excess > 0 else 0.0

    def is_step(self, target: float) -> bool:
        """Return whether a little over the power for `target`, F is already a half."""
        low, half = (self._power.at(x - self.silent) for x in (target, max(0.5, 2 * target)))
        return self.silent < target and low < 1 and half < min(_STEP_WIDTH * low, 1)

    @cached_property
    def _excess(self) -> LogTable:
        return LogTable(self.log_powers, self.log_excess)

    @cached_property
    def _power(self) -> LogTable:
        jumps = (np.diff(self.log_powers) == 0) & (np.diff(np.exp(self.log_excess)) > _LEAST_JUMP)
        at_jump = np.append(jumps, False) | np.append(False, jumps)
        aimed = self.log_powers - math.log(STEP_MARGIN) * at_jump
        return LogTable(self.log_excess, np.minimum.accumulate(aimed[::-1])[::-1])

    def louder(self, gain: float) -> "OutageCurve":
        """Return the curve of a secondary that the primary hears `gain` times as loud."""
        return OutageCurve(self.silent, self.log_powers - np.log(gain), self.log_excess)
