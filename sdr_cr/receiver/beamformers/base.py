"""The interface of a beamformer, built in or the user's own."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from sdr_cr.arrays import Complex, Real
from sdr_cr.dsp.weights import whiten


class Modes(NamedTuple):
    """The eigendecomposition of a whitened covariance."""

    values: Real  # (M,), rising
    vectors: Complex  # (M, M), as columns


class Scene(NamedTuple):
    """All that is known for one solve. The first two are in the source's own units."""

    channel: Complex  # (M,): the secondary's, at the power that was sent
    covariance: Complex  # (M, M): of this frame's noise plus interference
    white: Complex  # (M, M): whitens the noise, to the power `level`
    level: float
    level_known: bool
    modes: Modes | None  # of `covariance`, whitened; `None` if this frame did not show it
    independent_samples: float  # behind `covariance`
    channel_error: float  # the noise in the channel's estimate, which would pass for SINR
    long_run: Callable[[], Modes]  # returns those of the primary's mean covariance, R_ps
    presence: float  # the chance that the primary is on
    called_idle: bool

    def whitened_channel(self) -> Complex:
        return whiten(self.white, self.channel, self.level**-0.5, False)

    def unwhitened(self, weights: Complex) -> Complex:
        """Return weights for whitened samples as unit-norm weights for the source's own."""
        return whiten(self.white, weights, 1.0, True)


class Solution(NamedTuple):
    weights: Complex  # (M,), of unit norm, applied as w^H x
    sinr: float
    rate: float  # bit/s/Hz, while data is sent


class Beamformer(Protocol):
    def solve(self, scene: Scene) -> Solution | None:
        """Return the weights and what they are expected to give; `None` if it has none."""
