"""The secondary's mean rate over its own fading, at any power and chance of interference."""

import numpy as np

from sdr_cr.arrays import Real
from sdr_cr.theory.beamformer import mean_best_rates
from sdr_cr.theory.draws import gaussian_draws, matrix_root
from sdr_cr.theory.scenario import Scenario


def mean_rates(scenario: Scenario, powers: Real, presences: Real, draws: int) -> Real:
    """Return bit/s/Hz of the data section, as ``(powers, presences)``, with the best weights."""
    values, vectors = np.linalg.eigh(scenario.r_ps)
    values, size = np.maximum(values, 0), len(values)
    by_frame = scenario.interference == "frame"
    white = gaussian_draws(draws, size * (1 + by_frame))
    direct = white[:, :size] @ (vectors.conj().T @ matrix_root(scenario.r_ss)).T
    energies = np.maximum(np.abs(direct) ** 2, 1e-30)
    if not by_frame:
        mus = np.append(np.geomspace(1, 1 + 4 * values[-1], 7), 1e12)
        return mean_best_rates(values, energies, mus, powers, presences)
    # With this frame's interferer g known, the SINR is h^H (I + g g^H)^-1 h.
    interferer = white[:, size:] * np.sqrt(values)
    clear = energies.sum(axis=1)
    overlap = np.abs((interferer.conj() * direct).sum(axis=1)) ** 2
    nulled = np.maximum(clear - overlap / (1 + (np.abs(interferer) ** 2).sum(axis=1)), 0)
    off, on = (np.log2(1 + np.outer(powers, gain)).mean(axis=1) for gain in (clear, nulled))
    return np.asarray(np.outer(off, 1 - presences) + np.outer(on, presences), np.float64)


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
