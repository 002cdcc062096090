"""From a sensing window's sums to the numbers that a decision needs."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sdr_cr.arrays import Complex, Real
from sdr_cr.dsp.scalars import scaled, squared
from sdr_cr.jit import brief_kernel
from sdr_cr.jit.stack import on_stack

# What varies by less than this share of its power is a constant, seen through float32 sums.
_ROUNDING_SHARE = 1e-5
_ABSURD_POWER = 1e30  # over full scale: such samples are of another format, or garbage


class WindowMeasures(NamedTuple):
    """One window on its sensed channels. All are NaN if it is unusable."""

    power: float  # the mean of a channel, in full-scale units
    energy: float  # the mean of a whitened channel: 1 for noise at the reference
    about_mean: float  # the same, about the window's own mean
    weakest: float  # the lowest of any channel's power over its floor
    coherence: float  # the mean squared correlation between whitened channels


@brief_kernel
def measure_window(
    sums: Complex,
    count: int,
    dc_known: bool,
    sensed: NDArray[np.intp],
    white: Complex,
    floors: Real,
    covariance: Complex,
    whitened: Complex,
) -> tuple[float, float, float, float, float]:
    """Return the fields of `WindowMeasures`, and write the window's covariances.

    `sums` is as `sweep` leaves it. If the DC is known, the sums are about it, and a carrier at the
    centre frequency counts as energy; if not, the window's own mean is removed. `white` ``(K, K)``
    whitens the `sensed` channels, whose noise powers are `floors` ``(K,)``. `covariance` is
    ``(M, M)``, of all channels, and `whitened` is ``(K, K)``.
    """
    size, antennas = sums.shape[1], len(sensed)
    mean = sums[size]
    total = 0.0
    for i in range(size):
        for j in range(size):
            own = 0j if dc_known else scaled(mean[i] * mean[j].conjugate(), 1 / count)
            covariance[i, j] = scaled(sums[i, j] - own, 1 / (count if dc_known else count - 1))
        total += covariance[i, i].real
    power, weakest, alive = 0.0, math.inf, False
    for k in range(antennas):
        c = sensed[k]
        power += covariance[c, c].real / antennas
        varying = sums[c, c].real - squared(mean[c]) / count
        if varying > _ROUNDING_SHARE * sums[c, c].real:
            alive = True
        else:
            varying = 0.0
        weakest = min(weakest, varying / (count - 1) / floors[k])
    if not (alive and total < _ABSURD_POWER):
        return math.nan, math.nan, math.nan, math.nan, math.nan

    row = on_stack(antennas, np.complex128)
    offset = 0.0
    for i in range(antennas):
        shift = 0j
        for j in range(antennas):
            shift += white[i, j] * mean[sensed[j]]
            row[j] = 0
            for k in range(antennas):
                row[j] += white[i, k] * covariance[sensed[k], sensed[j]]
        offset += squared(shift) / count / count / antennas
        for j in range(antennas):
            entry = 0j
            for k in range(antennas):
                entry += row[k] * white[k, j]
            whitened[i, j] = entry
    energy = coherence = 0.0
    for i in range(antennas):
        energy += whitened[i, i].real / antennas
        for j in range(i):
            powers = whitened[i, i].real * whitened[j, j].real
            coherence += squared(whitened[i, j]) / (powers + 1e-300)
    coherence /= max(1, antennas * (antennas - 1) // 2)
    about_mean = (energy - offset) * count / (count - 1) if dc_known else energy
    return power, energy, about_mean, weakest, coherence
