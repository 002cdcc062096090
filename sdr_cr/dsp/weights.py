"""Per-frame linear algebra: whitening, shrinkage and the minimum-variance weights."""

import math

import numpy as np
from scipy.linalg.lapack import zheevd

from sdr_cr.arrays import Complex, Real
from sdr_cr.dsp.scalars import phasor, scaled, squared
from sdr_cr.jit import brief_kernel, summing_kernel
from sdr_cr.jit.stack import on_stack

# A signal that the watch can see at all then outweighs the noise's directions 30 times or more.
_POWER_STEPS = 4
_START_CYCLES = 0.382  # of a chirp across the antennas, which no likely channel is orthogonal to


def whitened_modes(covariance: Complex, white: Complex, level: float) -> tuple[Real, Complex]:
    """Return the rising eigenvalues, and the eigenvectors, of ``W covariance W / level``."""
    transposed = np.empty_like(white)
    _whiten_both_sides(covariance, white, 1 / level, transposed)
    # LAPACK is called directly, since `numpy.linalg.eigh` takes longer to check than to solve.
    values, vectors, failed = zheevd(transposed.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("The eigenvalues of a covariance did not converge.")
    return values, vectors.copy()


@brief_kernel
def _whiten_both_sides(covariance: Complex, white: Complex, scale: float, out: Complex) -> None:
    """Write the lower triangle of ``scale W covariance W`` to `out`, in Fortran's order."""
    size = len(white)
    row = on_stack(size, np.complex128)
    for i in range(size):
        for j in range(size):
            row[j] = 0
            for k in range(size):
                row[j] += white[i, k] * covariance[k, j]
        for j in range(i + 1):
            total = 0j
            for k in range(size):
                total += row[k] * white[k, j]
            out[j, i] = scaled(total, scale)


@brief_kernel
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


@brief_kernel
def minimum_variance(values: Real, vectors: Complex, channel: Complex, weights: Complex) -> float:
    """Write ``C^-1 h`` to `weights`, and return the SINR ``h^H C^-1 h``, given C's modes."""
    size, sinr = len(values), 0.0
    for i in range(size):
        weights[i] = 0
    for k in range(size):
        along = 0j
        for i in range(size):
            along += vectors[i, k].conjugate() * channel[i]
        sinr += squared(along) / values[k]
        for i in range(size):
            weights[i] += vectors[i, k] * scaled(along, 1 / values[k])
    return sinr


def whiten(white: Complex, vector: Complex, scale: float, unit_norm: bool) -> Complex:
    """Return ``scale white vector``, or that direction with unit norm."""
    result = np.empty(len(vector), np.complex128)
    _whiten(white, vector, scale, unit_norm, result)
    return result


@brief_kernel
def _whiten(white: Complex, vector: Complex, scale: float, unit_norm: bool, out: Complex) -> None:
    multiply(white, vector, out)
    if unit_norm:
        scale = 1 / math.sqrt(overlap(out, out).real)
    for i in range(len(out)):
        out[i] = scaled(out[i], scale)


@summing_kernel
def multiply(matrix: Complex, vector: Complex, out: Complex) -> None:
    """Write ``matrix vector`` to `out`."""
    for i in range(len(out)):
        total = 0j
        for j in range(len(out)):
            total += matrix[i, j] * vector[j]
        out[i] = total


@brief_kernel
def project(matrix: Complex, vector: Complex, out: Complex) -> None:
    """The same for a ``(K, M)`` matrix, into the first K values of `out`."""
    for i in range(len(matrix)):
        out[i] = 0
        for j in range(len(vector)):
            out[i] += matrix[i, j] * vector[j]


@brief_kernel
def normalise(vector: Complex, energy: float) -> None:
    """Scale `vector` to this energy, unless it is zero."""
    present = overlap(vector, vector).real
    for i in range(len(vector)):
        vector[i] = scaled(vector[i], math.sqrt(energy / present)) if present > 0 else 0j


@brief_kernel
def strongest_direction(
    covariance: Complex, white: Complex, own: Complex, across_own: bool, out: Complex
) -> None:
    """Write the leading eigenvector of ``W covariance W^H``, by the power method.

    W is ``(K, M)``. With `across_own`, it is sought across the unit vector `own`.
    """
    size = len(covariance)
    back, response = on_stack(size, np.complex128), on_stack(size, np.complex128)
    for i in range(len(white)):
        out[i] = phasor(_START_CYCLES * i * i)
    for step in range(_POWER_STEPS + 1):
        along = overlap(own, out) if across_own else 0j
        for i in range(len(white)):
            out[i] -= along * own[i]
        normalise(out, 1.0)
        if step < _POWER_STEPS:
            for j in range(size):
                back[j] = 0
                for i in range(len(white)):
                    back[j] += white[i, j].conjugate() * out[i]
            multiply(covariance, back, response)
            project(white, response, out)


@summing_kernel
def overlap(left: Complex, right: Complex) -> complex:
    """Return ``left^H right``."""
    total = 0j
    for i in range(len(left)):
        total += left[i].conjugate() * right[i]
    return total


def blend(old: Complex, old_share: float, new: Complex, new_share: float) -> Complex:
    """Return a weighted sum of two matrices. On arrays this small, NumPy's overhead is the cost."""
    result = np.empty_like(old)
    _blend(old, old_share, new, new_share, result)
    return result


@brief_kernel
def _blend(old: Complex, old_share: float, new: Complex, new_share: float, out: Complex) -> None:
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = scaled(old[i, j], old_share) + scaled(new[i, j], new_share)


@summing_kernel
def mean_power(precision: Complex, covariance: Complex) -> float:
    """Return ``trace(precision covariance) / M``, of two Hermitian matrices."""
    total = 0.0
    for i in range(len(precision)):
        row = 0.0  # a sum for each row, so that they need not wait for one another
        for j in range(i):
            row += (precision[i, j] * covariance[i, j].conjugate()).real
        total += 2 * row + precision[i, i].real * covariance[i, i].real
    return total / len(precision)
