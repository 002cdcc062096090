"""The chord problem (P6), by a level-shifted SCF iteration after Zhang, and Proposition 2.

Everything is in the eigenbasis of R, the primary's covariance, whose eigenvalues are `values`.
``H = I + h h^H``, where `channel` h includes the transmit power.
"""

import math

import numpy as np

from sdr_cr.arrays import Complex, Real
from sdr_cr.jit import kernel
from sdr_cr.theory.beamformer import scaled_e1


def invertible(values: Real) -> Real:
    """The paper inverts R, so a singular one is given a floor."""
    return np.asarray(np.maximum(values, 1e-9 * max(values.max(), 1e-3)), np.float64)


@kernel
def forms(values: Real, channel: Complex, x: Complex) -> tuple[float, float]:
    """Return ``x^H H x`` and ``x^H R x`` for a unit-norm x."""
    inner, leak = 0j, 0.0
    for i in range(len(x)):
        inner += x[i].conjugate() * channel[i]
        leak += values[i] * abs(x[i]) ** 2
    return 1 + abs(inner) ** 2, leak


@kernel
def _normalise(x: Complex) -> Complex:
    norm = 0.0
    for value in x:
        norm += abs(value) ** 2
    unit = np.empty(len(x), np.complex128)
    for i in range(len(x)):
        unit[i] = x[i] / math.sqrt(norm)
    return unit


@kernel
def generalised_eigenvector(values: Real, channel: Complex) -> tuple[float, float, Complex]:
    """Return the least and greatest eigenvalue of ``R^-1 H``, and the dominant eigenvector."""
    size = len(values)
    matrix = np.empty((size, size), np.complex128)
    for i in range(size):
        for j in range(size):
            entry = channel[i] * channel[j].conjugate() + (i == j)
            matrix[i, j] = entry / math.sqrt(values[i] * values[j])
    roots, vectors = np.linalg.eigh(matrix)
    x = np.empty(size, np.complex128)
    for i in range(size):
        x[i] = vectors[i, -1] / math.sqrt(values[i])
    return max(roots[0], 1 / values[-1]), roots[-1], _normalise(x)


@kernel
def _scf(
    values: Real, channel: Complex, kappa: float, mu: float, x: Complex
) -> tuple[float, Complex]:
    """Climb ``kappa x^H H x + mu x^H H x / x^H R x`` from x; return its value and the new x."""
    size = len(x)
    field = np.empty((size, size), np.complex128)
    signal, leak = forms(values, channel, x)
    best = signal * (kappa + mu / leak)
    for _ in range(200):
        shift, rose = 0.0, False
        for _ in range(40):
            for i in range(size):
                for j in range(size):
                    entry = channel[i] * channel[j].conjugate() + (i == j)
                    field[i, j] = entry * (kappa + mu / leak) + shift * x[i] * x[j].conjugate()
                field[i, i] -= values[i] * mu * signal / leak**2
            roots, vectors = np.linalg.eigh(field)
            trial = _normalise(vectors[:, -1].copy())
            new_signal, new_leak = forms(values, channel, trial)
            value = new_signal * (kappa + mu / new_leak)
            if abs(value - best) <= 1e-9 * best:  # x is its own field's dominant eigenvector
                return best, x
            rose = value > best
            if rose:
                x, signal, leak, best = trial, new_signal, new_leak, value
                break
            shift = 2 * shift if shift else 2 * (roots[-1] - roots[-2]) + 1e-9 * best
        if not rose:
            break
    return best, x


@kernel
def chord_slopes(values: Real, channel: Complex, alpha: float, beta: float) -> tuple[float, float]:
    """Return (P6)'s kappa and mu: the chords of ``alpha ln x`` and ``beta (ln x + e^x E1(x))``."""
    energy = forms(values, channel, _normalise(channel))[0] - 1
    low, high, _ = generalised_eigenvector(values, channel)
    rise = math.log(high / low) + scaled_e1(math.log(high)) - scaled_e1(math.log(low))
    return alpha * math.log1p(energy) / (energy + 1e-300), beta * rise / (high - low + 1e-300)


@kernel
def chord_beam(values: Real, channel: Complex, alpha: float, beta: float) -> Complex:
    """Solve (P6). From MRC alone the iteration can stop at a poor peak, so it starts twice."""
    matched = _normalise(channel)
    if len(values) == 1:
        return matched
    kappa, mu = chord_slopes(values, channel, alpha, beta)
    first, x = _scf(values, channel, kappa, mu, matched)
    second, y = _scf(values, channel, kappa, mu, generalised_eigenvector(values, channel)[2])
    return x if first >= second else y
