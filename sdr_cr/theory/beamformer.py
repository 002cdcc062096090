"""Lemma 2's rate, and the beamformer that maximises it.

With unit-norm weights w, let ``s = |w^H h|^2`` and ``r = w^H R w``, where h includes the transmit
power and R is the primary's covariance. If the primary is on with probability q, the rate is

    (1 - q) log2(1 + s) + q E[log2(1 + s / (1 + r E))],  E a unit exponential.

It rises with s and falls with r, so the best w lies on ``w ~ (R + mu I)^-1 h``. Its stationary
points have ``mu >= 1``. There can be two peaks, one that nulls the primary and one that ignores it.
"""

import math

import numpy as np
from scipy import special

from sdr_cr.arrays import Complex, Real
from sdr_cr.jit import kernel

_SPAN, _PER_UNIT = 30, 64
_SCAN_STEP = 1.0  # in ln(mu); the peaks are several units wide
_LN2 = math.log(2)


def _scaled_e1_cubics() -> Real:
    """Cubic Hermite pieces of ``exp(x) E1(x)`` against ``ln x``."""
    x = np.exp(np.arange(-_SPAN * _PER_UNIT, _SPAN * _PER_UNIT + 1) / _PER_UNIT)
    near, far = np.minimum(x, 500), np.maximum(x, 500)
    asymptotic = sum(math.factorial(k) / (-far) ** k for k in range(8)) / far
    value = np.where(x < 500, np.exp(near) * special.exp1(near), asymptotic)
    slope = (x * value - 1) / _PER_UNIT
    rise, left, right = np.diff(value), slope[:-1], slope[1:]
    return np.column_stack([value[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise])


_CUBICS = _scaled_e1_cubics()


@kernel
def scaled_e1(log_x: float) -> float:
    """Return ``exp(x) E1(x)`` to about 1e-9, given ``ln x``. As written, it would overflow."""
    if not log_x < _SPAN - 1e-9:
        return math.exp(-log_x)
    if log_x <= -_SPAN:
        return -np.euler_gamma - log_x
    position = (log_x + _SPAN) * _PER_UNIT
    i = int(position)
    t = position - i
    return float(_CUBICS[i, 0] + t * (_CUBICS[i, 1] + t * (_CUBICS[i, 2] + t * _CUBICS[i, 3])))


@kernel
def lemma2_rate(signal: float, interference: float, presence: float) -> float:
    """Return the rate in bit/s/Hz for s = `signal`, r = `interference` and q = `presence`."""
    clear = math.log(1 + signal)
    log_x = -math.log(interference + 1e-300)
    return (clear + presence * (scaled_e1(log_x + clear) - scaled_e1(log_x))) / _LN2


@kernel
def _on_curve(values: Real, energies: Real, mu: float) -> tuple[float, float]:
    """Return s and r at `mu`, given R's eigenvalues and h's energy along each eigenvector."""
    inner = norm = leak = 0.0
    for k in range(len(values)):
        inverse = 1 / (values[k] + mu)
        inner += energies[k] * inverse
        norm += energies[k] * inverse * inverse
        leak += energies[k] * inverse * inverse * values[k]
    return inner * inner / norm, leak / norm


@kernel
def _rate_at(values: Real, energies: Real, presence: float, log_mu: float) -> float:
    signal, interference = _on_curve(values, energies, math.exp(log_mu))
    return lemma2_rate(signal, interference, presence)


@kernel
def _climb(
    values: Real, energies: Real, presence: float, at: float, left: float, top: float, right: float
) -> tuple[float, float]:
    """Refine a peak of the scan by fitting parabolas; return its ln(mu) and its rate."""
    low, high = at - _SCAN_STEP, at + _SCAN_STEP
    for _ in range(40):
        a, b = (at - low) * (top - right), (high - at) * (top - left)
        step = ((high - at) * b - (at - low) * a) / (2 * (a + b))
        if not abs(step) > 2e-6:
            break
        # Overshoot while one end is far off, or the bracket would close from one side only.
        if (high - at if step > 0 else at - low) > 20 * abs(step):
            step *= 1.5
        rate = _rate_at(values, energies, presence, at + step)
        if rate > top:
            if step > 0:
                low, left = at, top
            else:
                high, right = at, top
            at, top = at + step, rate
        elif step > 0:
            high, right = at + step, rate
        else:
            low, left = at + step, rate
    return at, top


@kernel
def best_beam(
    values: Real, vectors: Complex, channel: Complex, presence: float, weights: Complex
) -> float:
    """Write the best unit-norm `weights` ``(M,)``, and return their rate in bit/s/Hz.

    `values` (non-negative) and the columns of `vectors` are R's eigendecomposition, which one
    can reuse from frame to frame; `channel` is h, and must not be zero.
    """
    size = len(values)
    along = np.empty(size, np.complex128)
    energies = np.empty(size)
    strongest = 1.0
    for k in range(size):
        total = 0j
        for i in range(size):
            total += vectors[i, k].conjugate() * channel[i]
        along[k], energies[k] = total, total.real**2 + total.imag**2
        strongest = max(strongest, values[k])

    # Far beyond the eigenvalues the rate is a parabola in 1/mu, with one peak at the most, so
    # the scan goes on there only while it is still rising.
    end = math.log(strongest) + _SCAN_STEP
    at, best_at = 0.0, 40.0
    best = _rate_at(values, energies, presence, best_at)
    left = _rate_at(values, energies, presence, -_SCAN_STEP)
    here = _rate_at(values, energies, presence, at)
    while at < end or (here > left and at < end + 14):
        right = _rate_at(values, energies, presence, at + _SCAN_STEP)
        if here >= left and here >= right:
            peak_at, peak = _climb(values, energies, presence, at, left, here, right)
            if peak > best:
                best_at, best = peak_at, peak
        at, left, here = at + _SCAN_STEP, here, right

    mu, norm = math.exp(best_at), 0.0
    for k in range(size):
        shrink = mu / (values[k] + mu)
        along[k] *= shrink
        norm += energies[k] * shrink * shrink
    scale = 1 / math.sqrt(norm)
    for i in range(size):
        total = 0j
        for k in range(size):
            total += vectors[i, k] * along[k]
        weights[i] = total * scale
    return best


@kernel
def mean_best_rates(values: Real, energies: Real, mus: Real, powers: Real, presences: Real) -> Real:
    """Return the ``(powers, presences)`` table of the best rate on a grid of `mus`.

    It is averaged over channels, whose `energies` along R's eigenvectors are ``(draws, M)``.
    """
    table = np.zeros((len(powers), len(presences)))
    best = np.empty_like(table)
    for d in range(len(energies)):
        best.fill(0.0)
        for mu in mus:
            gain, interference = _on_curve(values, energies[d], mu)
            log_x = -math.log(interference + 1e-300)
            silent = scaled_e1(log_x)
            for p in range(len(powers)):
                clear = math.log(1 + powers[p] * gain)
                loss = scaled_e1(log_x + clear) - silent
                for q in range(len(presences)):
                    best[p, q] = max(best[p, q], clear + presences[q] * loss)
        for p in range(len(powers)):
            for q in range(len(presences)):
                table[p, q] += best[p, q] / (_LN2 * len(energies))
    return table
