"""The interface of a detector, built in or the user's own."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from sdr_cr.arrays import Complex, Complex64
from sdr_cr.theory.detection import ErrorModel, SensingModel


class Window(NamedTuple):
    """A sensing window on the K sensing antennas, without its DC offset, and whitened."""

    covariance: Complex  # (K, K); noise alone gives `level` times the identity
    energy: float  # the mean of that covariance's diagonal
    level: float  # of the noise floor, as a multiple of the reference
    samples: Callable[[], Complex64]  # returns (n, K), with noise of power 1, if `reads_samples`


class Detector(Protocol):
    """A window is busy if its statistic exceeds the plan's threshold."""

    name: str
    scale_free: bool  # the statistic does not depend on the noise level
    reads_samples: bool  # it needs the window's samples, and not only their covariance
    portable: bool  # its error model can be worked out in another process

    def statistic(self, window: Window) -> float:
        """Return a number that is larger for a primary; NaN if there is none to give."""

    def busy_energy(self, threshold: float, level: float) -> float | None:
        """Return the whitened energy at which a window turns busy, if energy decides that."""

    def error_model(self, model: SensingModel) -> ErrorModel:
        """Return how often the statistic errs, which the plan's powers follow from."""
