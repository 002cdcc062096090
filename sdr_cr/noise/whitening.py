"""The noise that a plan is made for, and the matrices that whiten it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from sdr_cr.arrays import Complex
from sdr_cr.noise.reference import NoiseReference, whitener


@dataclass(frozen=True, eq=False)
class NoiseInForce:
    """The reference, as tracking has since changed it."""

    reference: NoiseReference
    covariance: Complex  # (M, M), at level 1
    ceiling: float  # the highest level that the threshold may follow
    colour: float

    @classmethod
    def of(cls, reference: NoiseReference | None) -> Self | None:
        if reference is None:
            return None
        return cls(reference, reference.covariance, reference.top_level, reference.colour)

    def rise(self, sensed: Sequence[int]) -> float:
        """Return the most by which the threshold may stand over the reference, in any direction."""
        chosen = np.ix_(sensed, sensed)
        original = whitener(self.reference.covariance[chosen])
        reshaped = np.linalg.eigvalsh(original @ self.covariance[chosen] @ original)[-1]
        return self.ceiling * max(1.0, float(reshaped))


class Whitening:
    """For a noise covariance of M channels, of which K are `sensed`."""

    def __init__(self, covariance: Complex, sensed: Sequence[int]) -> None:
        own = covariance[np.ix_(sensed, sensed)]
        self.covariance = covariance
        self.white = whitener(covariance)  # (M, M)
        self.precision = self.white @ self.white  # (M, M): the covariance's inverse
        self.sensed_white = whitener(own)  # (K, K)
        self.floors = np.maximum(own.diagonal().real, 1e-300)  # (K,): each channel's noise power
        self.noise_power = float(self.floors.mean())
