"""Finding the pilot in time and frequency, and the channel that it came through.

The search is a likelihood-ratio test against the searched samples' own covariance. So it needs no
noise reference, and a primary far stronger than the pilot is nulled before it can hide it.
"""

import cmath
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from sdr_cr.arrays import Complex, Complex64
from sdr_cr.errors import InputError
from sdr_cr.jit import kernel

_FALSE_PILOTS = 1e-4  # per frame
_MOST_CYCLES = 16  # of carrier offset, over the pilot


class PilotFit(NamedTuple):
    found: bool
    lag: int  # from the start of the searched samples
    cycles_per_sample: float
    channel: Complex  # (M,), at the power that was sent
    residual: Complex  # (M, M): the covariance of what is left, noise and interference
    residual_samples: int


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
        cycles = min(max_cycles_per_sample * length, length / 16, _MOST_CYCLES)
        # The pilot is correlated in segments over which the phase turns by a quarter at most.
        self._segments = max(1, math.ceil(4 * cycles))
        self._bins = math.ceil(2 * cycles)
        self._pilot = pilot
        # Echoes and a fraction of a sample of delay put some pilot into the neighbouring lags.
        # Left in the residual it would look like interference, and the beam would null it.
        shifts = (0, 1, -1, 2, -2) if length >= 64 else (0,)
        padded = np.pad(pilot.astype(np.complex128), 2)
        taps = np.column_stack([padded[2 - shift : 2 - shift + length] for shift in shifts])
        self._basis = np.ascontiguousarray(np.linalg.qr(taps)[0].T)

    def find(self, samples: Complex64, dc: Complex, only_lag: int | None = None) -> PilotFit | None:
        """Search ``(n, M)`` samples about `dc`. Return `None` if they are zero or not finite."""
        count, size = samples.shape
        lags = count - len(self._pilot) + 1
        if count <= size + 1:  # a window so long that it left no room to search
            return None
        first, lags = (0, lags) if only_lag is None else (only_lag, 1)
        channel, residual = np.empty(size, np.complex128), np.empty((size, size), np.complex128)
        share, lag, cycles = _find(
            samples, dc, self._pilot, self._basis, first, lags, self._segments, self._bins,
            channel, residual,
        )  # fmt: skip
        if math.isnan(share):
            return None
        found = share > _least_share(count, size, lags * (2 * self._bins + 1))
        return PilotFit(found, lag, cycles, channel, residual, len(self._pilot) - len(self._basis))


@lru_cache(maxsize=16)
def _least_share(samples: int, channels: int, trials: int) -> float:
    """With no pilot, the share of the whitened energy that lies along it is Beta(M, n - M)."""
    return 1 - float(special.betaincinv(samples - channels, channels, _FALSE_PILOTS / trials))


@kernel
def _find(
    x: Complex64,
    dc: Complex,
    pilot: Complex64,
    basis: Complex,
    first: int,
    lags: int,
    segments: int,
    bins: int,
    channel: Complex,
    residual: Complex,
) -> tuple[float, int, float]:
    planes = _planes(x, dc)
    white = planes.copy()
    if not _orthonormalise(white):
        return math.nan, 0, 0.0
    lag, cycles = _coarse_search(white, pilot, first, lags, segments, bins)
    if bins:
        cycles = _refine_offset(white, pilot, lag, cycles)
    size, length = x.shape[1], len(pilot)
    for i in range(size):
        for j in range(i + 1):
            residual[i, j] = _inner(planes[i], planes[j], lag, lag, length)
    share = 0.0
    for tap in range(len(basis) - 1, -1, -1):
        shape = _rotated(basis[tap], cycles)
        for i in range(size):
            channel[i] = _inner(planes[i], shape, lag, 0, length)
            for j in range(i + 1):
                residual[i, j] -= channel[i] * channel[j].conjugate()
            if tap == 0:
                share += abs(_inner(white[i], shape, lag, 0, length)) ** 2
    gain = 0j
    for t in range(length):
        gain += pilot[t] * basis[0, t].conjugate()
    for i in range(size):
        channel[i] /= gain
        for j in range(i + 1):
            residual[i, j] /= length - len(basis)
            residual[j, i] = residual[i, j].conjugate()
    return share, lag, cycles


Planes = NDArray[np.float32]  # (..., 2, n): real parts, then imaginary parts


@kernel
def _planes(x: Complex64, dc: Complex) -> Planes:
    planes = np.empty((x.shape[1], 2, len(x)), np.float32)
    for i in range(x.shape[1]):
        for t in range(len(x)):
            planes[i, 0, t], planes[i, 1, t] = x[t, i].real - dc[i].real, x[t, i].imag - dc[i].imag
    return planes


@kernel
def _inner(a: Planes, b: Planes, a_start: int, b_start: int, count: int) -> complex:
    """Return ``sum a conj(b)``, in float64."""
    ar, ai, br, bi = a[0, a_start:], a[1, a_start:], b[0, b_start:], b[1, b_start:]
    real = imaginary = 0.0
    for t in range(count):
        real += np.float64(ar[t]) * br[t] + np.float64(ai[t]) * bi[t]
        imaginary += np.float64(ai[t]) * br[t] - np.float64(ar[t]) * bi[t]
    return complex(real, imaginary)


@kernel
def _add_scaled(target: Planes, source: Planes, start: int, factor: complex) -> None:
    """``target += factor * source[start:]``."""
    re, im = np.float32(factor.real), np.float32(factor.imag)
    tr, ti, sr, si = target[0], target[1], source[0, start:], source[1, start:]
    for t in range(len(tr)):
        a, b = sr[t], si[t]
        tr[t] += re * a - im * b
        ti[t] += re * b + im * a


@kernel
def _orthonormalise(planes: Planes) -> bool:
    """Whiten by Gram-Schmidt. A channel that adds nothing new becomes zero."""
    count, alive = planes.shape[2], False
    for i in range(len(planes)):
        before = _inner(planes[i], planes[i], 0, 0, count).real
        if not before < 1e30:
            return False
        for j in range(i):
            _add_scaled(planes[i], planes[j], 0, -_inner(planes[i], planes[j], 0, 0, count))
        after = _inner(planes[i], planes[i], 0, 0, count).real
        scale = np.float32(1 / math.sqrt(after) if after > 1e-11 * before + 1e-60 else 0.0)
        alive |= bool(scale > 0)
        for part in range(2):
            for t in range(count):
                planes[i, part, t] *= scale
    return alive


@kernel
def _coarse_search(
    white: Planes, pilot: Complex64, first: int, lags: int, segments: int, bins: int
) -> tuple[int, float]:
    """Return the best lag, and the best offset on a grid of half a cycle over the pilot."""
    size, length = len(white), len(pilot)
    partial = np.zeros((size, segments, 2, lags), np.float32)
    for i in range(size):
        for s in range(segments):
            _correlate(white[i], pilot, first, s * length // segments,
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
                _add_scaled(total, partial[i, s], 0, turn)
                turn *= step
            for lag in range(lags):
                score[lag] += total[0, lag] ** 2 + total[1, lag] ** 2
        for lag in range(lags):
            if score[lag] > best:
                best, best_lag, best_bin = score[lag], lag, b
    return first + best_lag, best_bin / (2 * length)


@kernel
def _correlate(x: Planes, pilot: Complex64, first: int, begin: int, end: int, out: Planes) -> None:
    """Add ``sum x[first + lag + t] conj(pilot[t])`` over t in [begin, end) to `out`, by lag."""
    re, im = x[0], x[1]
    for t in range(begin, end):
        pr, pi = pilot[t].real, pilot[t].imag
        start = np.uintp(first + t)  # unsigned, or the check for negative indices stops SIMD
        for lag in range(np.uintp(out.shape[1])):
            a, b = re[start + lag], im[start + lag]
            out[0, lag] += pr * a + pi * b
            out[1, lag] += pr * b - pi * a


@kernel
def _rotated(shape: Complex, cycles_per_sample: float) -> Planes:
    planes = np.empty((2, len(shape)), np.float32)
    step, turn = cmath.exp(2j * math.pi * cycles_per_sample), 1 + 0j
    for t in range(len(shape)):
        value = shape[t] * turn
        planes[0, t], planes[1, t] = value.real, value.imag
        turn *= step
    return planes


@kernel
def _refine_offset(white: Planes, pilot: Complex64, lag: int, cycles: float) -> float:
    """Newton's method on the energy along the pilot, once the channels are combined."""
    length = len(pilot)
    wide = np.empty(length, np.complex128)
    for t in range(length):
        wide[t] = pilot[t]
    shape = _rotated(wide, cycles)
    combined = np.zeros((2, length), np.float32)
    for i in range(len(white)):
        _add_scaled(combined, white[i], lag, _inner(white[i], shape, lag, 0, length).conjugate())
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
