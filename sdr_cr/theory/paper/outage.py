"""Propositions 1, 3 and 4: lambda-bar, F and the power rule. G is `PrimaryLink.silent_outage`."""

import numpy as np
from numpy.typing import ArrayLike

from sdr_cr.arrays import Real
from sdr_cr.theory.link import PrimaryLink


class PaperOutage:
    """F, in a product form that equals the paper's partial fractions but allows equal eigenvalues.

    The link's matrices carry the levels, so `lambda_bar` includes the peak power.
    """

    def __init__(self, link: PrimaryLink) -> None:
        values, vectors = np.linalg.eigh(link.channel.r_pp)
        self._values = np.maximum(values, 0)
        self._threshold = link.harm.sinr_threshold
        # E[h^H R_sp h / |h|^2] as an integral over t, by the trapezium rule in ln t.
        leaks = np.einsum("ij,ik,kj->j", vectors.conj(), link.channel.r_sp, vectors).real
        step = 0.25
        t = np.exp(np.arange(-40, 40, step))[:, None] / self._values[-1]
        shares = 1 / (1 + t * self._values)
        integrand = shares.prod(axis=1) * ((t * self._values * shares) @ leaks)
        self.lambda_bar = max(float(step * integrand.sum()), 1e-12)

    def __call__(self, power_scale: ArrayLike) -> Real:
        """Return F, which is no probability: it has a minimum, and diverges at low power."""
        load = np.maximum(np.asarray(power_scale, np.float64) * self.lambda_bar, 1e-100)
        fall = np.log1p(self._values / (self._threshold * load[..., None])).sum(axis=-1)
        return np.asarray(np.exp(np.minimum(1 / load - fall, 700)))

    def power_for(self, outage: float) -> float:
        """The power rule: the upper root of ``F = outage``, at most 1; 0 if there is no root."""
        from scipy import optimize

        powers = np.geomspace(1e-4, 1e9, 2000) / self.lambda_bar
        under = np.flatnonzero(self(powers) <= outage)
        if not len(under):
            return 0.0
        if powers[under[-1]] >= 1 or under[-1] == len(powers) - 1:
            return 1.0
        low, high = powers[under[-1] : under[-1] + 2]
        return min(1.0, float(optimize.brentq(lambda x: self(x) - outage, low, high, xtol=1e-18)))
