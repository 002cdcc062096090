"""Complex rows held as a row of real parts and a row of imaginary parts, which vectorise."""

import cmath
import math

import numpy as np
from numpy.typing import NDArray

from sdr_cr.arrays import Complex, Complex64
from sdr_cr.jit import kernel

Planes = NDArray[np.float32]  # (..., 2, n): real parts, then imaginary parts


@kernel
def to_planes(x: Complex64, dc: Complex) -> Planes:
    planes = np.empty((x.shape[1], 2, len(x)), np.float32)
    for i in range(x.shape[1]):
        for t in range(len(x)):
            planes[i, 0, t], planes[i, 1, t] = x[t, i].real - dc[i].real, x[t, i].imag - dc[i].imag
    return planes


@kernel
def inner(a: Planes, b: Planes, a_start: int, b_start: int, count: int) -> complex:
    """Return ``sum a conj(b)``, in float64."""
    ar, ai, br, bi = a[0, a_start:], a[1, a_start:], b[0, b_start:], b[1, b_start:]
    real = imaginary = 0.0
    for t in range(count):
        real += np.float64(ar[t]) * br[t] + np.float64(ai[t]) * bi[t]
        imaginary += np.float64(ai[t]) * br[t] - np.float64(ar[t]) * bi[t]
    return complex(real, imaginary)


@kernel
def add_scaled(target: Planes, source: Planes, start: int, factor: complex) -> None:
    """``target += factor * source[start:]``."""
    re, im = np.float32(factor.real), np.float32(factor.imag)
    tr, ti, sr, si = target[0], target[1], source[0, start:], source[1, start:]
    for t in range(len(tr)):
        a, b = sr[t], si[t]
        tr[t] += re * a - im * b
        ti[t] += re * b + im * a


@kernel
def orthonormalise(planes: Planes) -> bool:
    """Whiten by Gram-Schmidt. A channel that adds nothing new becomes zero."""
    count, alive = planes.shape[2], False
    for i in range(len(planes)):
        before = inner(planes[i], planes[i], 0, 0, count).real
        if not before < 1e30:
            return False
        for j in range(i):
            add_scaled(planes[i], planes[j], 0, -inner(planes[i], planes[j], 0, 0, count))
        after = inner(planes[i], planes[i], 0, 0, count).real
        scale = np.float32(1 / math.sqrt(after) if after > 1e-11 * before + 1e-60 else 0.0)
        alive |= bool(scale > 0)
        for part in range(2):
            for t in range(count):
                planes[i, part, t] *= scale
    return alive


@kernel
def correlate(x: Planes, pilot: Complex64, first: int, begin: int, end: int, out: Planes) -> None:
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
def rotated(shape: Complex, cycles_per_sample: float) -> Planes:
    planes = np.empty((2, len(shape)), np.float32)
    step, turn = cmath.exp(2j * math.pi * cycles_per_sample), 1 + 0j
    for t in range(len(shape)):
        value = shape[t] * turn
        planes[0, t], planes[1, t] = value.real, value.imag
        turn *= step
    return planes
