"""Finding the pilot in time and frequency, and the channel that it came through.

The search is a likelihood-ratio test against the searched samples' own covariance. So it needs no
noise reference, and a primary far stronger than the pilot is nulled before it can hide it.
"""

import cmath
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from sdr_cr.arrays import Complex, Complex64
from sdr_cr.dsp.planes import (
    Planes,
    add_scaled,
    correlate,
    inner,
    orthonormalise,
    rotated,
    to_planes,
)
from sdr_cr.errors import InputError
from sdr_cr.jit import kernel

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
        self._pilot = pilot
        # Echoes and a fraction of a sample of delay put some pilot into the neighbouring lags.
        # Left in the residual it would look like interference, and the beam would null it.
        shifts = (0, 1, -1, 2, -2) if length >= 64 else (0,)
        padded = np.pad(pilot.astype(np.complex128), 2)
        taps = np.column_stack([padded[2 - shift : 2 - shift + length] for shift in shifts])
        self._basis = np.ascontiguousarray(np.linalg.qr(taps)[0].T)

    def find(self, samples: Complex64, dc: Complex, tried_lags: int = 0) -> PilotFit | None:
        """Search ``(n, M)`` samples about `dc`. Return `None` if they are zero or not finite.

        `tried_lags` counts the lags of any search that picked these samples out.
        """
        count, size = samples.shape
        lags = count - len(self._pilot) + 1
        if count <= size + 1:  # a window so long that it left no room to search
            return None
        channel, residual = np.empty(size, np.complex128), np.empty((size, size), np.complex128)
        echoes = np.zeros_like(residual)
        share, lag, cycles = _find(
            samples, dc, self._pilot, self._basis, lags, self.segments, self.bins,
            channel, residual, echoes,
        )  # fmt: skip
        if math.isnan(share):
            return None
        found = share > least_share(count, size, max(lags, tried_lags) * (2 * self.bins + 1))
        residual_samples = len(self._pilot) - len(self._basis)
        return PilotFit(found, lag, cycles, channel, residual, residual_samples, echoes)


def warm_up_pilot() -> None:
    """Compile or load the search. One kernel serves every size."""
    samples = np.ones((8, 1), np.complex64)
    PilotFinder(samples[:, 0].copy(), 1, 1, 0.0).find(samples, np.ones(1, np.complex128))


@lru_cache(maxsize=16)
def least_share(samples: int, channels: int, trials: int) -> float:
    """With no pilot, the share of the whitened energy that lies along it is Beta(M, n - M)."""
    return 1 - float(special.betaincinv(samples - channels, channels, _FALSE_PILOTS / trials))


@kernel
def _find(
    x: Complex64,
    dc: Complex,
    pilot: Complex64,
    basis: Complex,
    lags: int,
    segments: int,
    bins: int,
    channel: Complex,
    residual: Complex,
    echoes: Complex,
) -> tuple[float, int, float]:
    planes = to_planes(x, dc)
    white = planes.copy()
    if not orthonormalise(white):
        return math.nan, 0, 0.0
    lag, cycles = _coarse_search(white, pilot, lags, segments, bins)
    if bins:
        cycles = _refine_offset(white, pilot, lag, cycles)
    size, length = x.shape[1], len(pilot)
    for i in range(size):
        for j in range(i + 1):
            residual[i, j] = inner(planes[i], planes[j], lag, lag, length)
    share = 0.0
    for tap in range(len(basis) - 1, -1, -1):
        shape = rotated(basis[tap], cycles)
        for i in range(size):
            channel[i] = inner(planes[i], shape, lag, 0, length)
            for j in range(i + 1):
                residual[i, j] -= channel[i] * channel[j].conjugate()
                if tap:
                    echoes[i, j] += channel[i] * channel[j].conjugate()
            if tap == 0:
                share += abs(inner(white[i], shape, lag, 0, length)) ** 2
    gain = 0j
    for t in range(length):
        gain += pilot[t] * basis[0, t].conjugate()
    for i in range(size):
        channel[i] /= gain
        for j in range(i + 1):
            residual[i, j] /= length - len(basis)
            residual[j, i] = residual[i, j].conjugate()
            # Each lag also caught one sample's worth of the noise and interference.
            echoes[i, j] = (echoes[i, j] - (len(basis) - 1) * residual[i, j]) / length
            echoes[j, i] = echoes[i, j].conjugate()
    return share, lag, cycles


@kernel
def _coarse_search(
    white: Planes, pilot: Complex64, lags: int, segments: int, bins: int
) -> tuple[int, float]:
    """Return the best lag, and the best offset on a grid of half a cycle over the pilot."""
    size, length = len(white), len(pilot)
    partial = np.zeros((size, segments, 2, lags), np.float32)
    for i in range(size):
        for s in range(segments):
            correlate(white[i], pilot, 0, s * length // segments,
                       (s + 1) * length // segments, partial[i, s])  # fmt: skip
    total, score = np.empty((2, lags), np.float32), np.empty(lags, np.float32)
    best, best_lag, best_bin = -1.0, 0, 0
    for b in range(-bins, bins + 1):
        score.fill(0)
        step = cmath.exp(-1j * math.pi * b / segments)
        for i in range(size):
            total.fill(0)
            turn = 1 + 0j
            for s in range(segments):
                add_scaled(total, partial[i, s], 0, turn)
                turn *= step
            for lag in range(lags):
                score[lag] += total[0, lag] ** 2 + total[1, lag] ** 2
        for lag in range(lags):
            if score[lag] > best:
                best, best_lag, best_bin = score[lag], lag, b
    return best_lag, best_bin / (2 * length)


@kernel
def _refine_offset(white: Planes, pilot: Complex64, lag: int, cycles: float) -> float:
    """Newton's method on the energy along the pilot, once the channels are combined."""
    length = len(pilot)
    wide = np.empty(length, np.complex128)
    for t in range(length):
        wide[t] = pilot[t]
    shape = rotated(wide, cycles)
    combined = np.zeros((2, length), np.float32)
    for i in range(len(white)):
        add_scaled(combined, white[i], lag, inner(white[i], shape, lag, 0, length).conjugate())
    for _ in range(3):
        step, turn = cmath.exp(-2j * math.pi * cycles), 1 + 0j
        m0 = m1 = m2 = 0j
        for t in range(length):
            value = complex(combined[0, t], combined[1, t]) * wide[t].conjugate() * turn
            time = t - length / 2
            m0, m1, m2 = m0 + value, m1 + time * value, m2 + time * time * value
            turn *= step
        curvature = (m2 * m0.conjugate()).real - abs(m1) ** 2
        if not curvature > 0:
            break
        change = (m1 * m0.conjugate()).imag / curvature / (2 * math.pi)
        cycles += min(max(change, -0.25 / length), 0.25 / length)
    return cycles
