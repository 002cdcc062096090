"""Per-frame linear algebra: whitening, shrinkage and the minimum-variance weights."""

import math

import numpy as np

from sdr_cr.arrays import Complex, Real
from sdr_cr.jit import kernel


@kernel
def whitened_modes(covariance: Complex, white: Complex) -> tuple[Real, Complex]:
    """Return the rising eigenvalues, and the eigenvectors, of ``white covariance white``."""
    size = len(white)
    half = np.zeros((size, size), np.complex128)
    whole = np.zeros((size, size), np.complex128)
    for i in range(size):
        for k in range(size):
            for j in range(size):
                half[i, j] += white[i, k] * covariance[k, j]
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
