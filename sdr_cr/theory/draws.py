"""Fixed quasi-random draws, so that averages over channels are smooth and repeatable."""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from sdr_cr.arrays import Complex, Indices, Real

_FRACTION_BITS = 23  # which single precision holds, with half a step added
_PRIMES = [n for n in range(2, 800) if all(n % d for d in range(2, math.isqrt(n) + 1))]


def uniform_draws(count: int, dimensions: int) -> Real:
    """Return ``(count, dimensions)`` points in (0, 1), one in each 1/count stratum of each axis.

    A Kronecker sequence sets the order along each axis. SciPy's Sobol sequence would serve, but
    importing `scipy.stats` takes longer than making a whole plan.
    """
    steps = np.sqrt(_PRIMES[: dimensions - 1]) % 1
    index = np.arange(count)
    ranks = (np.outer(steps, index + 0.5) % 1).argsort().argsort()
    return np.asarray((np.vstack([index, ranks]).T + 0.5) / count, np.float64, order="C")


def kronecker_axes(index: Indices) -> Iterator[Real]:
    """Yield, axis by axis, these points of a Kronecker sequence in (0, 1), in single precision."""
    points = index.astype(np.uint64)
    for prime in _PRIMES:
        step = np.uint64(math.isqrt(prime << 128) % (1 << 64))  # the fraction of its root
        top = (points * step + step) >> np.uint64(64 - _FRACTION_BITS)
        yield (top.astype(np.int32).astype(np.float32) + 0.5) / (1 << _FRACTION_BITS)


@lru_cache(maxsize=8)
def gaussian_draws(count: int, size: int) -> Complex:
    """Return ``(count, size)`` draws of CN(0, I). The array is shared: do not change it."""
    points = uniform_draws(count, 2 * size)
    draws: Complex = np.sqrt(-np.log(points[:, :size])) * np.exp(2j * np.pi * points[:, size:])
    return draws


def matrix_root(covariance: Complex) -> Complex:
    """Return the Hermitian square root of an ``(M, M)`` covariance, which may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    root: Complex = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.conj().T
    return root
