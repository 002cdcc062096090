"""The energy detector, with a constant false-alarm rate (CFAR) against the tracked noise floor."""

from functools import cache

import numpy as np
from scipy import special

from sdr_cr.arrays import Real
from sdr_cr.receiver.detectors.base import Window
from sdr_cr.theory.detection import SensingModel, bisect_threshold

_LEGENDRE = np.polynomial.legendre.leggauss(32)
_hermite = cache(special.roots_hermitenorm)
_TAIL = 1e-10  # of the noise energy's distribution, left out of the integral at each end


class EnergyDetector:
    """The statistic is the mean energy per sample and antenna, over that of the noise."""

    name = "energy"
    scale_free = False
    reads_samples = False
    portable = True

    def statistic(self, window: Window) -> float:
        return window.energy / window.level

    def busy_energy(self, threshold: float, level: float) -> float | None:
        return threshold * level

    def error_model(self, model: SensingModel) -> "EnergyErrors":
        return EnergyErrors(model)


class EnergyErrors:
    """The exact errors for a Gaussian primary in Gaussian noise.

    False alarm is taken at the highest noise that the uncertainty allows and misses at the
    lowest, so both are upper bounds.
    """

    fewest_samples = 2

    def __init__(self, model: SensingModel) -> None:
        self._model = model

    def _shape(self, samples: Real) -> Real:
        """The Gamma shape of the window's noise energy: K N for white, steady noise."""
        model = self._model
        return 1 / (model.colour / (model.antennas * samples) + model.wander)

    def known_windows(self, samples: Real) -> Real:
        return samples

    def threshold_for_miss(self, samples: Real, miss: float) -> Real:
        return bisect_threshold(self.miss, samples, miss)

    def threshold(self, samples: Real, false_alarm: Real) -> Real:
        shape = self._shape(samples)
        return np.asarray(
            self._model.uncertainty * special.gammainccinv(shape, false_alarm) / shape
        )

    def false_alarm(self, samples: Real, threshold: Real) -> Real:
        shape = self._shape(samples)
        return np.asarray(special.gammaincc(shape, shape * threshold / self._model.uncertainty))

    def miss(self, samples: Real, threshold: Real) -> Real:
        """Return ``P(S (1 + g B) < K N threshold)``.

        The noise energy is ``S ~ Gamma(K N)``, its share along the primary's channel is
        ``B ~ Beta(N, (K - 1) N)``, independent of S, and g is the faded gain.
        """
        model = self._model
        shape = self._shape(samples)[..., None]
        limit = shape * threshold[..., None] * model.uncertainty * model.rise
        shares, share_weights = self._shares(shape)
        shares = shares * model.uncertainty
        # Under this energy, no fade lifts the window over the threshold.
        sure = limit / (1 + model.fade.highest_gain * shares)
        miss = special.gammainc(shape, sure)
        if model.rayleigh:
            low = np.log(np.maximum(sure, special.gammaincinv(shape, _TAIL)))
            high = np.log(np.minimum(limit, special.gammainccinv(shape, _TAIL)))
            half = np.maximum(high - low, 0) / 2
            log_energy = low[..., None] + half[..., None] * (1 + _LEGENDRE[0])
            energy, a = np.exp(log_energy), shape[..., None]
            density = np.exp(a * log_energy - energy - special.gammaln(a))
            faded = model.fade.cdf((limit[..., None] / energy - 1) / shares[..., None])
            miss += half * ((density * faded) @ _LEGENDRE[1])
        return np.asarray(np.minimum(miss @ share_weights, 1), np.float64)

    def _shares(self, shape: Real) -> tuple[Real, Real]:
        """Gauss-Hermite nodes and weights for B."""
        if self._model.antennas == 1:
            return np.ones(1), np.ones(1)
        nodes, weights = _hermite(5 if self._model.rayleigh else 21)
        own = shape / self._model.antennas
        shares = special.betaincinv(own, shape - own, special.ndtr(nodes))
        return np.maximum(shares, 1e-100), weights / weights.sum()
