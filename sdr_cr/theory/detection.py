"""False alarm and missed detection of the energy detector, and what both detectors share."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Protocol

import numpy as np
from scipy import special

from sdr_cr.arrays import Real
from sdr_cr.theory.fading import Fade

_LEGENDRE = np.polynomial.legendre.leggauss(32)
_TAIL = 1e-10


@dataclass(frozen=True, kw_only=True)
class SensingModel:
    """What the detector faces, after whitening across antennas."""

    detector: Literal["energy", "eigenvalue"] = "energy"
    snr_eigenvalues: tuple[float, ...]  # of the primary's covariance on the K sensing antennas
    rayleigh: bool = True
    uncertainty: float = 1.0  # the true noise is within this factor of the reference, either way
    rise: float = (
        1.0  # the threshold has followed the floor up by this, which may be a weak primary
    )
    colour: float = 1.0  # noise energy has relative variance colour / (K N) + wander
    wander: float = 0.0

    @property
    def antennas(self) -> int:
        return len(self.snr_eigenvalues)

    @cached_property
    def fade(self) -> Fade:
        return Fade(self.snr_eigenvalues, rayleigh=self.rayleigh)


class Detector(Protocol):
    """Each method takes windows of ``(n, 1)`` samples, and returns ``(n, t)``."""

    @property
    def fewest_samples(self) -> int: ...

    def threshold(self, samples: Real, false_alarm: Real) -> Real: ...

    def false_alarm(self, samples: Real, threshold: Real) -> Real: ...

    def miss(self, samples: Real, threshold: Real) -> Real: ...


class EnergyDetector:
    """Busy if the mean energy per sample and antenna exceeds `threshold` times the noise.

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
        nodes, weights = special.roots_hermitenorm(5 if self._model.rayleigh else 21)
        own = shape / self._model.antennas
        shares = special.betaincinv(own, shape - own, special.ndtr(nodes))
        return np.maximum(shares, 1e-100), weights / weights.sum()
