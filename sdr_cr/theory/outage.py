"""The primary's true outage under the secondary's interference."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from sdr_cr.arrays import Complex, Real
from sdr_cr.jit import pass_kernel
from sdr_cr.jit.stack import on_stack
from sdr_cr.theory.draws import gaussian_draws
from sdr_cr.theory.fading import gain_cdf
from sdr_cr.theory.log_table import LogTable

_DIRECTIONS = 1 << 14  # of the primary's channel: enough for the outage to be good to 0.2 %
_POWERS = 256  # in the table, whose interpolation error is then smaller still
_ROUNDING = 1e-9  # taken off an outage that is aimed for, so that rounding never exceeds it


@dataclass(frozen=True, eq=False)
class OutageCurve:
    """F(p): the primary's outage at each power p of the secondary, as a table."""

    silent: float  # F(0)
    log_powers: Real  # rising, up to 0 or beyond
    log_excess: Real  # of F(p) - F(0) at those powers; below them the excess is linear in power

    def outage(self, power_scale: ArrayLike) -> Real:
        """Return ``P(SINR < threshold)`` at each power scale in [0, 1]."""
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

    @cached_property
    def _excess(self) -> LogTable:
        return LogTable(self.log_powers, self.log_excess)

    @cached_property
    def _power(self) -> LogTable:
        return LogTable(self.log_excess, self.log_powers)

    def louder(self, gain: float) -> "OutageCurve":
        """Return the curve of a secondary that the primary hears `gain` times as loud."""
        return OutageCurve(self.silent, self.log_powers - np.log(gain), self.log_excess)


@dataclass(frozen=True, eq=False)
class PrimaryLink:
    """A maximum-ratio receiver, whose SINR at power scale x is ``|h|^2 / (1 + x |v^H g|^2)``.

    Here ``h ~ CN(0, r_pp)``, ``v = h / |h|`` and ``g ~ CN(0, r_sp)``. Both matrices are ``(M, M)``
    and include their levels over the noise; `r_sp` is at the secondary's peak power.
    """

    r_pp: Complex
    r_sp: Complex
    sinr_threshold: float

    @cached_property
    def silent_outage(self) -> float:
        """The outage with the secondary silent: the paper's G."""
        return float(gain_cdf(np.linalg.eigvalsh(self.r_pp), self.sinr_threshold)[0])

    @cached_property
    def curve(self) -> OutageCurve:
        """The outage at every power up to the peak."""
        values, vectors = np.linalg.eigh(self.r_pp)
        values = np.maximum(values, 0)
        size = len(values)
        # Outages come from deep fades, which favour the weak eigenvectors, so most directions
        # are tilted that way, and weighted back by the density of the whole mixture.
        tilts = size / self.sinr_threshold * np.array([0, 0.03, 0.2, 1])
        scales = 1 + np.outer(tilts, values)
        draws = gaussian_draws(_DIRECTIONS // len(tilts), size)
        directions = (draws / np.sqrt(scales)[:, None, :]).reshape(-1, size)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        channels = directions * np.sqrt(values)
        gains = (np.abs(channels) ** 2).sum(axis=1)
        log_density = np.log(scales).sum(axis=1)[:, None] - size * np.log1p(np.outer(tilts, gains))
        weights = 1 / np.exp(np.clip(log_density, -600, 600)).mean(axis=0)
        r_sp = vectors.conj().T @ self.r_sp @ vectors
        leaks = np.maximum(((channels.conj() @ r_sp) * channels).real.sum(axis=1), 0) / gains

        lowest = min(1e-2, 1e-3 / np.linalg.eigvalsh(self.r_sp)[-1])
        log_powers = np.linspace(np.log(lowest), 0, _POWERS)
        needs, excess = self.sinr_threshold / gains, np.zeros(_POWERS)
        _excess_outage(needs, leaks, weights / weights.sum(), size, np.exp(log_powers), excess)
        log_excess = np.maximum.accumulate(np.log(np.maximum(excess, 1e-290)))
        return OutageCurve(self.silent_outage, log_powers, log_excess)


@pass_kernel
def _excess_outage(
    needs: Real, leaks: Real, weights: Real, size: int, powers: Real, total: Real
) -> None:
    """Add the mean of ``P(c <= r^2 < c (1 + x leak E))`` over directions to `total`, by power x.

    With ``r^2 ~ Gamma(size)``, E a unit exponential and c the direction's need, this is the sum
    over k < size of ``Poisson(k; c) p^(size - k)``, where ``p = c x leak / (1 + c x leak)``.
    """
    ratio, series = on_stack(len(powers), np.float64), on_stack(len(powers), np.float64)
    for d in range(len(needs)):
        slope = needs[d] * leaks[d]
        for i in range(len(powers)):
            ratio[i] = slope * powers[i] / (1 + slope * powers[i])
            series[i] = 0.0
        poisson = weights[d] * math.exp(-needs[d])
        for k in range(size):
            for i in range(len(powers)):
                series[i] = (series[i] + poisson) * ratio[i]
            poisson *= needs[d] / (k + 1)
        for i in range(len(powers)):
            total[i] += series[i]
