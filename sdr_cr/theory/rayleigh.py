"""The exact outage of an SINR threshold under Rayleigh fading."""

import math

import numpy as np

from sdr_cr.arrays import Complex, Real
from sdr_cr.jit import pass_kernel
from sdr_cr.jit.stack import on_stack
from sdr_cr.theory.draws import gaussian_draws
from sdr_cr.theory.fading import gain_cdf
from sdr_cr.theory.outage import OutageCurve

_DIRECTIONS = 1 << 14  # of the primary's channel: enough for the outage to be good to 0.2 %
_POWERS = 256  # in the table, whose interpolation error is then smaller still


def rayleigh_curve(r_pp: Complex, r_sp: Complex, sinr_threshold: float) -> OutageCurve:
    """Return F up to the peak power, for ``h ~ CN(0, r_pp)`` and ``g ~ CN(0, r_sp)``."""
    values, vectors = np.linalg.eigh(r_pp)
    values = np.maximum(values, 0)
    size = len(values)
    # Outages come from deep fades, which favour the weak eigenvectors, so most directions
    # are tilted that way, and weighted back by the density of the whole mixture.
    tilts = size / sinr_threshold * np.array([0, 0.03, 0.2, 1])
    scales = 1 + np.outer(tilts, values)
    draws = gaussian_draws(_DIRECTIONS // len(tilts), size)
    directions = (draws / np.sqrt(scales)[:, None, :]).reshape(-1, size)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    channels = directions * np.sqrt(values)
    gains = (np.abs(channels) ** 2).sum(axis=1)
    log_density = np.log(scales).sum(axis=1)[:, None] - size * np.log1p(np.outer(tilts, gains))
    weights = 1 / np.exp(np.clip(log_density, -600, 600)).mean(axis=0)
    turned = vectors.conj().T @ r_sp @ vectors
    leaks = np.maximum(((channels.conj() @ turned) * channels).real.sum(axis=1), 0) / gains

    lowest = min(1e-2, 1e-3 / np.linalg.eigvalsh(r_sp)[-1])
    log_powers = np.linspace(np.log(lowest), 0, _POWERS)
    needs, excess = sinr_threshold / gains, np.zeros(_POWERS)
    _excess_outage(needs, leaks, weights / weights.sum(), size, np.exp(log_powers), excess)
    log_excess = np.maximum.accumulate(np.log(np.maximum(excess, 1e-290)))
    silent = float(gain_cdf(np.linalg.eigvalsh(r_pp), sinr_threshold)[0])
    return OutageCurve(silent, log_powers, log_excess)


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
