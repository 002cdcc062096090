"""Per-frame linear algebra: whitening, shrinkage and the minimum-variance weights."""

import math

import numpy as np

from sdr_cr.arrays import Complex, Real
from sdr_cr.jit import kernel


@kernel
def whitened_modes(covariance: Complex, white: Complex, level: float) -> tuple[Real, Complex]:
    """Return the rising eigenvalues, and the eigenvectors, of ``W covariance W / level``."""
    size = len(white)
    half = np.zeros((size, size), np.complex128)
    whole = np.zeros((size, size), np.complex128)
    for i in range(size):
        for k in range(size):
            for j in range(size):
                half[i, j] += white[i, k] * covariance[k, j] * (1 / level)
        for k in range(size):
            for j in range(size):
                whole[i, j] += half[i, k] * white[k, j]
    values, vectors = np.linalg.eigh(whole)
    return values, np.ascontiguousarray(vectors)


@kernel
def shrink(values: Real, independent_samples: float, lowest: float) -> None:
    """Even out those of the rising `values` that differ by no more than chance.

    The scatter of noise eigenvalues in a short window would otherwise steer the beam at random.
    None is left under `lowest`.
    """
    for i in range(len(values)):
        values[i] = max(values[i], lowest, 1e-7 * values[-1])
    total, count, level = 0.0, 0, 0.0
    for i in range(len(values)):
        total += values[i]
        edge = (1 + math.sqrt((i + 1) / independent_samples)) ** 2  # Marchenko and Pastur's
        if edge < 4 and values[i] <= edge * total / (i + 1) and values[0] * edge**2 >= values[i]:
            count, level = i + 1, total / (i + 1)
    for i in range(count):
        values[i] = level


@kernel
def minimum_variance(values: Real, vectors: Complex, channel: Complex, weights: Complex) -> float:
    """Write ``C^-1 h`` to `weights`, and return the SINR ``h^H C^-1 h``, given C's modes."""
    size, sinr = len(values), 0.0
    weights.fill(0)
    for k in range(size):
        along = 0j
        for i in range(size):
            along += vectors[i, k].conjugate() * channel[i]
        sinr += abs(along) ** 2 / values[k]
        for i in range(size):
            weights[i] += vectors[i, k] * along / values[k]
    return sinr


@kernel
def whiten(white: Complex, vector: Complex, scale: float, unit_norm: bool) -> Complex:
    """Return ``scale white vector``, or that direction with unit norm."""
    result = np.zeros(len(vector), np.complex128)
    norm = 0.0
    for i in range(len(vector)):
        for j in range(len(vector)):
            result[i] += white[i, j] * vector[j]
        norm += abs(result[i]) ** 2
    for i in range(len(vector)):
        result[i] *= 1 / math.sqrt(norm) if unit_norm else scale
    return result


@kernel
def blend(old: Complex, old_share: float, new: Complex, new_share: float) -> Complex:
    """Return a weighted sum of two matrices. On arrays this small, NumPy's overhead is the cost."""
    result = np.empty_like(old)
    for i in range(old.shape[0]):
        for j in range(old.shape[1]):
            result[i, j] = old_share * old[i, j] + new_share * new[i, j]
    return result


@kernel
def mean_power(precision: Complex, covariance: Complex) -> float:
    """Return ``trace(precision covariance) / M``."""
    total = 0.0
    for i in range(len(precision)):
        for j in range(len(precision)):
            total += (precision[i, j] * covariance[j, i]).real
    return total / len(precision)
