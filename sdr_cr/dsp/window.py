"""From a sensing window's sums to the numbers that a decision needs."""

import math

import numpy as np
from numpy.typing import NDArray

from sdr_cr.arrays import Complex, Real
from sdr_cr.jit import kernel


@kernel
def measure_window(
    sums: Complex,
    count: int,
    dc_known: bool,
    sensed: NDArray[np.intp],
    white: Complex,
    floors: Real,
    by_eigenvalue: bool,
    covariance: Complex,
) -> tuple[float, float, float, float, float]:
    """Write the window's ``(M, M)`` covariance, and return five numbers.

    `sums` is as `sweep` leaves it. If the DC is known, the sums are about it, and a carrier at the
    centre frequency counts as energy; if not, the window's own mean is removed. `white` ``(K, K)``
    whitens the `sensed` channels, whose noise powers are `floors` ``(K,)``.

    The numbers are the mean power of a sensed channel, NaN if the window is unusable; the
    detector's statistic; the whitened energy about the window's own mean; the weakest channel's
    power over its floor; and the mean squared correlation between whitened channels.
    """
    size, antennas = sums.shape[1], len(sensed)
    mean = sums[size]
    total = 0.0
    for i in range(size):
        for j in range(size):
            own = 0j if dc_known else mean[i] * mean[j].conjugate() / count
            covariance[i, j] = (sums[i, j] - own) / (count - (not dc_known))
        total += covariance[i, i].real
    power, weakest, alive = 0.0, math.inf, False
    for k in range(antennas):
        c = sensed[k]
        power += covariance[c, c].real / antennas
        varying = sums[c, c].real - abs(mean[c]) ** 2 / count
        varying *= varying > 1e-5 * sums[c, c].real  # else it is a constant's rounding error
        alive |= varying > 0
        weakest = min(weakest, varying / (count - 1) / floors[k])
    if not (alive and total < 1e30):
        return math.nan, math.nan, math.nan, math.nan, math.nan

    half = np.zeros((antennas, antennas), np.complex128)
    whitened = np.zeros((antennas, antennas), np.complex128)
    offset = 0.0
    for i in range(antennas):
        shift = 0j
        for k in range(antennas):
            shift += white[i, k] * mean[sensed[k]] / count
            for j in range(antennas):
                half[i, j] += white[i, k] * covariance[sensed[k], sensed[j]]
        offset += abs(shift) ** 2 / antennas
        for k in range(antennas):
            for j in range(antennas):
                whitened[i, j] += half[i, k] * white[k, j]
    energy = coherence = 0.0
    for i in range(antennas):
        energy += whitened[i, i].real / antennas
        for j in range(i):
            powers = whitened[i, i].real * whitened[j, j].real
            coherence += abs(whitened[i, j]) ** 2 / (powers + 1e-300)
    coherence /= max(1, antennas * (antennas - 1) // 2)
    statistic = np.linalg.eigh(whitened)[0][-1] / energy if by_eigenvalue else energy
    about_mean = (energy - offset) * count / (count - 1) if dc_known else energy
    return power, statistic, about_mean, weakest, coherence
