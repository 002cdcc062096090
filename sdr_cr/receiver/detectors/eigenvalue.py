"""The eigenvalue detector: the generalised likelihood-ratio test (GLRT) for one source in noise.

Its statistic is the window covariance's largest eigenvalue over its mean eigenvalue, which does
not depend on the noise level. The eigenvalues of a complex Wishart matrix are those of ``B B^T``
for a bidiagonal B with independent Gamma entries, and one primary only scales B's first entry. So
one draw of the statistic costs O(K), whatever the window's length.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from sdr_cr.arrays import Complex, Real
from sdr_cr.jit import kernel
from sdr_cr.receiver.detectors.base import Window
from sdr_cr.theory.detection import SensingModel, bisect_threshold
from sdr_cr.theory.draws import uniform_draws

_DRAWS = 2048
_NULL_DRAWS = 8192
_SAFETY = 1.1  # on misses, for the error of the average over draws


class EigenvalueDetector:
    """The statistic is the largest eigenvalue of the window's covariance, over their mean."""

    name = "eigenvalue"
    scale_free = True
    reads_samples = False
    portable = True

    def statistic(self, window: Window) -> float:
        return _largest_eigenvalue(window.covariance) / window.energy

    def busy_energy(self, threshold: float, level: float) -> float | None:
        return None

    def error_model(self, model: SensingModel) -> "EigenvalueErrors":
        return EigenvalueErrors(model)


@kernel
def _largest_eigenvalue(covariance: Complex) -> float:
    return float(np.linalg.eigh(covariance)[0][-1])


class EigenvalueErrors:
    """Errors averaged over fixed quasi-random draws of the statistic."""

    def __init__(self, model: SensingModel) -> None:
        self._model = model
        self.fewest_samples = 4 * model.antennas
        spread, self._normals, self._couplings = _draws(_DRAWS, model.antennas)
        # Misses come from deep fades, so most draws are spent on those.
        self._weights = spread**2 / np.sum(spread**2)
        self._gains = model.fade.quantile(spread**3) / (model.uncertainty * model.rise)
        if not model.rayleigh:
            self._weights = np.full(_DRAWS, 1 / _DRAWS)

    def _independent(self, samples: Real) -> Real:
        return np.maximum(samples / self._model.colour, self._model.antennas + 2)

    def _null(self, samples: Real) -> tuple[Real, Real, Real]:
        """Shape, scale and origin of the Gamma law with the moments of the statistic in noise."""
        x = self._independent(samples) ** -0.5
        nodes, moments = _null_moments(self._model.antennas)
        mean, deviation, skew = (np.interp(x, nodes, row) for row in moments)
        shape, scale = 4 / skew**2, x * deviation * skew / 2
        return shape, scale, 1 + x * mean - shape * scale

    def known_windows(self, samples: Real) -> Real:
        return samples

    def threshold_for_miss(self, samples: Real, miss: float) -> Real:
        return bisect_threshold(self.miss, samples, miss)

    def threshold(self, samples: Real, false_alarm: Real) -> Real:
        shape, scale, origin = self._null(samples)
        return np.asarray(origin + scale * special.gammainccinv(shape, false_alarm))

    def false_alarm(self, samples: Real, threshold: Real) -> Real:
        shape, scale, origin = self._null(samples)
        return np.asarray(special.gammaincc(shape, np.maximum(threshold - origin, 0) / scale))

    def miss(self, samples: Real, threshold: Real) -> Real:
        misses = np.empty(threshold.shape)
        for row, count in enumerate(self._independent(samples[:, 0])):
            entries = _gamma_entries(count, self._normals)
            entries[0] *= 1 + self._gains
            for column, limit in enumerate(threshold[row]):
                under = _all_under(entries, self._couplings, np.full(_DRAWS, limit))
                misses[row, column] = under @ self._weights
        return np.minimum(_SAFETY * misses, 1 - (1 - misses) / _SAFETY)


@lru_cache(maxsize=4)
def _draws(count: int, antennas: int) -> tuple[Real, Real, Real]:
    """Return ``(count,)`` uniforms, ``(K, count)`` normals and B's squared subdiagonal."""
    points = np.ascontiguousarray(uniform_draws(count, 2 * antennas).T)
    shapes = np.arange(antennas - 1, 0, -1)[:, None]
    couplings = special.gammaincinv(shapes, points[2::2])
    return points[0], special.ndtri(points[1::2]), np.ascontiguousarray(couplings)


def _gamma_entries(samples: float, normals: Real) -> Real:
    """B's squared diagonal, Gamma(N), Gamma(N - 1), ..., by the Wilson-Hilferty transform."""
    shapes = samples - np.arange(len(normals))[:, None]
    root = np.maximum(1 - 1 / (9 * shapes) + normals / (3 * np.sqrt(shapes)), 1e-3)
    return np.ascontiguousarray(shapes * root * root * root)


@lru_cache(maxsize=4)
def _null_moments(antennas: int) -> tuple[Real, Real]:
    """Return nodes ``x = N^-1/2``, and the mean, deviation and skew of ``(statistic - 1) / x``."""
    _, normals, couplings = _draws(_NULL_DRAWS, antennas)
    nodes = np.linspace(1e-3, (antennas + 2) ** -0.5, 7)
    moments = []
    for x in nodes:
        entries = _gamma_entries(x**-2, normals)
        scaled = np.zeros(_NULL_DRAWS)
        for step in 16 * 0.5 ** np.arange(14):  # bisection
            scaled += step * (1 - _all_under(entries, couplings, 1 + x * (scaled + step)))
        centred = scaled - scaled.mean()
        skew = np.mean(centred**3) / centred.std() ** 3
        moments.append((scaled.mean(), centred.std(), max(skew, 0.02)))
    return nodes, np.array(moments).T


@kernel
def _all_under(entries: Real, couplings: Real, limits: Real) -> Real:
    """Return 1 for each draw whose eigenvalues are all under `limits` times their mean.

    That is so when the bound minus the tridiagonal ``B B^T`` has only positive pivots.
    """
    size, count = entries.shape
    bound, pivot, under = np.empty(count), np.empty(count), np.empty(count)
    for d in range(count):
        bound[d] = entries[0, d]
    for k in range(1, size):
        for d in range(count):
            bound[d] += entries[k, d] + couplings[k - 1, d]
    for d in range(count):
        bound[d] *= limits[d] / size
        pivot[d] = bound[d] - entries[0, d]
        under[d] = pivot[d] > 0
    for k in range(1, size):
        for d in range(count):
            link = couplings[k - 1, d]
            pivot[d] = bound[d] - entries[k, d] - link - entries[k - 1, d] * link / pivot[d]
            under[d] *= pivot[d] > 0
    return under
