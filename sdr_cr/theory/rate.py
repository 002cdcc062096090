"""The secondary's mean rate over its own fading, at any power and chance of interference."""

from functools import lru_cache

import numpy as np

from sdr_cr.arrays import Complex, Real
from sdr_cr.theory.beamformer import mean_best_rates
from sdr_cr.theory.draws import gaussian_draws, matrix_root
from sdr_cr.theory.scenario import Scenario


def mean_rates(scenario: Scenario, powers: Real, presences: Real, draws: int) -> Real:
    """Return bit/s/Hz of the data section, as ``(powers, presences)``, with the best weights."""
    if scenario.interference != "frame":
        values, direct, _ = _channels(scenario, draws)
        mus = np.append(np.geomspace(1, 1 + 4 * values[-1], 7), 1e12)
        energies = np.maximum(np.abs(direct) ** 2, 1e-30)
        return mean_best_rates(values, energies, mus, powers, presences)
    off, on = (np.log2(1 + np.outer(powers, x)).mean(axis=1) for x in _gains(scenario, draws))
    return np.asarray(np.outer(off, 1 - presences) + np.outer(on, presences), np.float64)


def _channels(scenario: Scenario, draws: int) -> tuple[Real, Complex, Complex]:
    """Return R_ps's eigenvalues, and ``(draws, M)`` direct and interfering channels in its basis.

    There are no interfering ones unless each frame's own interference is nulled.
    """
    values, vectors = np.linalg.eigh(scenario.r_ps)
    values, size = np.maximum(values, 0), len(values)
    by_frame = scenario.interference == "frame"
    white = gaussian_draws(draws, 2 * size if by_frame else size)
    direct = white[:, :size] @ (vectors.conj().T @ matrix_root(scenario.r_ss)).T
    return values, direct, white[:, size:] * np.sqrt(values) if by_frame else white[:, size:]


@lru_cache(maxsize=4)  # a plan asks several times
def _gains(scenario: Scenario, draws: int) -> tuple[Real, Real]:
    """Return each draw's SINR at the peak power, with the primary off and with it nulled."""
    _, direct, interferer = _channels(scenario, draws)
    # With this frame's interferer g known, the SINR is h^H (I + g g^H)^-1 h.
    clear = np.maximum(_inner(direct, direct).real, 1e-30)
    lost = np.abs(_inner(interferer, direct)) ** 2 / (1 + _inner(interferer, interferer).real)
    return clear, np.maximum(clear - lost, 0)


def _inner(left: Complex, right: Complex) -> Complex:
    """Return ``left^H right`` for each row. `sum` is slow along so short an axis."""
    return (left.conj() * right) @ np.ones(left.shape[1], np.complex128)


class RateTable:
    """`mean_rates` on a grid, interpolated, for the planner's search."""

    _POWERS, _PRESENCES, _DRAWS = 32, 8, 512

    def __init__(self, scenario: Scenario, lowest_power: float) -> None:
        self._lowest = lowest_power
        powers = np.geomspace(lowest_power, 1, self._POWERS)
        rates = mean_rates(scenario, powers, np.linspace(0, 1, self._PRESENCES), self._DRAWS)
        self._rates = np.maximum(rates, 1e-300)

    def __call__(self, power: Real, presence: Real) -> Real:
        x = (1 - np.log(np.maximum(power, self._lowest)) / np.log(self._lowest)) * (
            self._POWERS - 1
        )
        y = presence * (self._PRESENCES - 1)
        i = np.minimum(x.astype(np.intp), self._POWERS - 2)
        j = np.minimum(y.astype(np.intp), self._PRESENCES - 2)
        low, high = (
            self._rates[row, j] * (j + 1 - y) + self._rates[row, j + 1] * (y - j)
            for row in (i, i + 1)
        )
        return np.asarray(low * (high / low) ** (x - i) * np.minimum(power / self._lowest, 1))
