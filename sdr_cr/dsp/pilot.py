"""Finding the pilot in time and frequency, and the channel that it came through.

The search is a likelihood-ratio test against the searched samples' own covariance. So it needs no
noise reference, and a primary far stronger than the pilot is nulled before it can hide it.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from sdr_cr.arrays import Complex, Complex64
from sdr_cr.dsp.planes import (
    Planes,
    add_scaled,
    clear,
    correlate,
    inner,
    orthonormalise,
    rotate,
    to_planes,
)
from sdr_cr.dsp.scalars import phasor, scaled, squared
from sdr_cr.errors import InputError
from sdr_cr.jit import brief_kernel

_FALSE_PILOTS = 1e-4  # per frame
_MOST_CYCLES = 16  # of carrier offset, over the pilot
WIDEST_CYCLES_PER_SAMPLE = 1 / 16


class PilotFit(NamedTuple):
    found: bool
    lag: int  # from the start of the searched samples
    cycles_per_sample: float
    channel: Complex  # (M,), at the power that was sent
    residual: Complex  # (M, M): the covariance of what is left, noise and interference
    residual_samples: int
    echoes: Complex  # (M, M): the covariance of the pilot that came at neighbouring lags


class PilotFinder:
    """Searches ``len(pilot) + lags - 1`` samples, up to an offset of `max_cycles_per_sample`."""

    def __init__(
        self, pilot: Complex64, channels: int, lags: int, max_cycles_per_sample: float
    ) -> None:
        length = len(pilot)
        if length + lags <= 2 * channels + 1:
            raise InputError(
                f"A pilot of {length} samples cannot be found with {channels} antennas. "
                "Raise pilot.samples or pilot.search_samples."
            )
        cycles = min(min(max_cycles_per_sample, WIDEST_CYCLES_PER_SAMPLE) * length, _MOST_CYCLES)
        # The pilot is correlated in segments over which the phase turns by a quarter at most.
        self.segments = max(1, math.ceil(4 * cycles))
        self.bins = math.ceil(2 * cycles)
        self._pilot = pilot.astype(np.complex128)
        # Echoes and a fraction of a sample of delay put some pilot into the neighbouring lags.
        # Left in the residual it would look like interference, and the beam would null it.
        shifts = (0, 1, -1, 2, -2) if length >= 64 else (0,)
        padded = np.pad(self._pilot, 2)
        taps = np.column_stack([padded[2 - shift : 2 - shift + length] for shift in shifts])
        self._basis = np.ascontiguousarray(np.linalg.qr(taps)[0].T)
        self._gain = complex(np.vdot(self._basis[0], self._pilot))
        self._searched_samples = 0  # that the working arrays were made for

    def find(self, samples: Complex64, dc: Complex, tried_lags: int = 0) -> PilotFit | None:
        """Search ``(n, M)`` samples about `dc`. Return `None` if they are zero or not finite.

        `tried_lags` counts the lags of any search that picked these samples out.
        """
        count, size = samples.shape
        lags = count - len(self._pilot) + 1
        if count <= size + 1:  # a window so long that it left no room to search
            return None
        if count != self._searched_samples:
            self._searched_samples = count
            self._planes = np.empty((2 * size + 2, 2, count), np.float32)
            self._by_lag = np.empty((size * self.segments + 2, 2, lags), np.float32)
        share, lag, cycles = _search(
            samples, dc, self._pilot, self.segments, self.bins, self._planes, self._by_lag
        )
        if math.isnan(share):
            return None
        channel, residual = np.empty(size, np.complex128), np.zeros((size, size), np.complex128)
        echoes = residual.copy()
        _fit(self._planes, self._basis, 1 / self._gain, lag, cycles, channel, residual, echoes)
        share /= abs(self._gain) ** 2
        found = share > least_share(count, size, max(lags, tried_lags) * (2 * self.bins + 1))
        residual_samples = len(self._pilot) - len(self._basis)
        return PilotFit(found, lag, cycles, channel, residual, residual_samples, echoes)


def warm_up_pilot() -> None:
    """Compile or load the search. One kernel serves every size."""
    samples = np.ones((8, 1), np.complex64)
    PilotFinder(samples[:, 0], 1, 1, 0.0).find(samples, np.zeros(1, np.complex128))


@lru_cache(maxsize=16)
def least_share(samples: int, channels: int, trials: int) -> float:
    """With no pilot, the share of the whitened energy that lies along it is Beta(M, n - M)."""
    return 1 - float(special.betaincinv(samples - channels, channels, _FALSE_PILOTS / trials))


@brief_kernel
def _search(
    x: Complex64,
    dc: Complex,
    pilot: Complex,
    segments: int,
    bins: int,
    planes: Planes,
    by_lag: Planes,
) -> tuple[float, int, float]:
    """Return the whitened samples' energy along the pilot at its best lag and offset, and those.

    The rows of `planes` are left holding M channels, then the same whitened. Two are spare.
    """
    size = x.shape[1]
    white, shape = planes[size : 2 * size], planes[-1]
    for first in range(0, 2 * size, size):
        to_planes(x, dc, planes[first : first + size])
    if not orthonormalise(white):
        return math.nan, 0, 0.0
    lag, cycles = _coarse_search(white, pilot, segments, bins, by_lag)
    if bins:
        cycles = _refine_offset(white, pilot, lag, cycles, shape, planes[-2])
    rotate(pilot, cycles, shape)
    energy = 0.0
    for i in range(size):
        energy += squared(inner(white[i], shape, lag, 0, len(pilot)))
    return energy, lag, cycles


@brief_kernel
def _fit(
    planes: Planes,
    basis: Complex,
    scale: complex,
    lag: int,
    cycles: float,
    channel: Complex,
    residual: Complex,
    echoes: Complex,
) -> None:
    """Write the three arrays of a `PilotFit`. `scale` turns the first tap into the channel."""
    size, (taps, length), shape = len(channel), basis.shape, planes[-1]
    for tap in range(taps - 1, -1, -1):
        rotate(basis[tap], cycles, shape)
        for i in range(size):
            channel[i] = inner(planes[i], shape, lag, 0, length)
            for j in range(i + 1):
                explained = channel[i] * channel[j].conjugate()
                residual[i, j] += explained
                if tap:
                    echoes[i, j] += explained
    for i in range(size):
        channel[i] *= scale
        for j in range(i + 1):
            left = inner(planes[i], planes[j], lag, lag, length) - residual[i, j]
            left = scaled(left, 1 / (length - taps))
            # Each lag also caught one sample's worth of the noise and interference.
            echo = scaled(echoes[i, j] - scaled(left, taps - 1.0), 1 / length)
            residual[i, j], residual[j, i] = left, left.conjugate()
            echoes[i, j], echoes[j, i] = echo, echo.conjugate()


@brief_kernel
def _coarse_search(
    white: Planes, pilot: Complex, segments: int, bins: int, by_lag: Planes
) -> tuple[int, float]:
    """Return the best lag, and the best offset on a grid of half a cycle over the pilot.

    `by_lag` has a row for each segment of each channel, and two more.
    """
    size, length, lags = len(white), len(pilot), by_lag.shape[2]
    for i in range(size):
        for s in range(segments):
            begin, end = s * length // segments, (s + 1) * length // segments
            correlate(white[i], pilot, begin, end, by_lag[i * segments + s])
    total, score = by_lag[-2], by_lag[-1]
    best, best_lag, best_bin = -1.0, 0, 0
    for b in range(-bins, bins + 1):
        clear(score)
        step = phasor(-b / (2 * segments))
        for i in range(size):
            clear(total)
            turn = 1 + 0j
            for s in range(segments):
                add_scaled(total, by_lag[i * segments + s], 0, lags, turn)
                turn *= step
            for lag in range(lags):
                score[0, lag] += total[0, lag] * total[0, lag] + total[1, lag] * total[1, lag]
        for lag in range(lags):
            if score[0, lag] > best:
                best, best_lag, best_bin = score[0, lag], lag, b
    return best_lag, best_bin / (2 * length)


@brief_kernel
def _refine_offset(
    white: Planes, pilot: Complex, lag: int, cycles: float, shape: Planes, combined: Planes
) -> float:
    """Newton's method on the energy along the pilot, once the channels are combined."""
    length = len(pilot)
    rotate(pilot, cycles, shape)
    clear(combined)
    for i in range(len(white)):
        weight = inner(white[i], shape, lag, 0, length).conjugate()
        add_scaled(combined, white[i], lag, length, weight)
    for _ in range(3):
        step, turn = phasor(-cycles), 1 + 0j
        m0 = m1 = m2 = 0j
        for t in range(length):
            value = complex(combined[0, t], combined[1, t]) * pilot[t].conjugate() * turn
            time = t - length / 2
            m0, m1, m2 = m0 + value, m1 + scaled(value, time), m2 + scaled(value, time * time)
            turn *= step
        curvature = (m2 * m0.conjugate()).real - squared(m1)
        if not curvature > 0:
            break
        change = (m1 * m0.conjugate()).imag / curvature / (2 * math.pi)
        cycles += min(max(change, -0.25 / length), 0.25 / length)
    return cycles
