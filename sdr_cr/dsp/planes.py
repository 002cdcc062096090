"""Complex rows held as a row of real parts and a row of imaginary parts, which vectorise."""

import math

import numpy as np
from numpy.typing import NDArray

from sdr_cr.arrays import Complex, Complex64
from sdr_cr.dsp.scalars import phasor
from sdr_cr.jit import brief_kernel, summing_kernel
from sdr_cr.jit.stack import on_stack

Planes = NDArray[np.float32]  # (..., 2, n): real parts, then imaginary parts
_TAPS_AT_ONCE = 4  # of a correlation, between which its sums stay in registers


@brief_kernel
def to_planes(x: Complex64, dc: Complex, planes: Planes) -> None:
    """Write ``(n, M)`` samples, less their ``(M,)`` offset, to ``(M, 2, n)`` `planes`."""
    for i in range(x.shape[1]):
        for t in range(len(x)):
            planes[i, 0, t], planes[i, 1, t] = x[t, i].real - dc[i].real, x[t, i].imag - dc[i].imag


@summing_kernel
def inner(a: Planes, b: Planes, a_start: int, b_start: int, count: int) -> complex:
    """Return ``sum a conj(b)``, in float64."""
    real = imaginary = 0.0
    for t in range(np.uintp(count)):  # unsigned, or the check for negative indices stops SIMD
        i, j = np.uintp(a_start) + t, np.uintp(b_start) + t
        ar, ai, br, bi = np.float64(a[0, i]), np.float64(a[1, i]), b[0, j], b[1, j]
        real += ar * br + ai * bi
        imaginary += ai * br - ar * bi
    return complex(real, imaginary)


@brief_kernel
def add_scaled(target: Planes, source: Planes, start: int, count: int, factor: complex) -> None:
    """``target[:count] += factor * source[start:]``."""
    re, im = np.float32(factor.real), np.float32(factor.imag)
    for t in range(np.uintp(count)):
        a, b = source[0, np.uintp(start) + t], source[1, np.uintp(start) + t]
        target[0, t] += re * a - im * b
        target[1, t] += re * b + im * a


@brief_kernel
def clear(planes: Planes) -> None:
    """Set ``(2, n)`` `planes` to zero."""
    for t in range(planes.shape[1]):
        planes[0, t] = planes[1, t] = 0


@brief_kernel
def orthonormalise(planes: Planes) -> bool:
    """Whiten by Gram-Schmidt. A channel that adds nothing new becomes zero."""
    count, alive = planes.shape[2], False
    for i in range(len(planes)):
        before = inner(planes[i], planes[i], 0, 0, count).real
        if not before < 1e30:
            return False
        for j in range(i):
            add_scaled(planes[i], planes[j], 0, count, -inner(planes[i], planes[j], 0, 0, count))
        after = inner(planes[i], planes[i], 0, 0, count).real
        scale = np.float32(1 / math.sqrt(after) if after > 1e-11 * before + 1e-60 else 0.0)
        alive = alive or float(scale) > 0
        for part in range(2):
            for t in range(count):
                planes[i, part, t] *= scale
    return alive


@summing_kernel
def correlate(x: Planes, pilot: Complex, begin: int, end: int, out: Planes) -> None:
    """Write ``sum x[lag + t] conj(pilot[t])`` over t in [begin, end) to `out`, by lag."""
    clear(out)
    whole = end - (end - begin) % _TAPS_AT_ONCE
    taps = on_stack(2 * _TAPS_AT_ONCE, np.float32)
    for t in range(begin, whole, _TAPS_AT_ONCE):
        for k in range(_TAPS_AT_ONCE):
            taps[2 * k], taps[2 * k + 1] = pilot[t + k].real, pilot[t + k].imag
        for lag in range(np.uintp(out.shape[1])):
            real, imaginary = out[0, lag], out[1, lag]
            for k in range(_TAPS_AT_ONCE):
                a, b = x[0, np.uintp(t + k) + lag], x[1, np.uintp(t + k) + lag]
                real += taps[2 * k] * a + taps[2 * k + 1] * b
                imaginary += taps[2 * k] * b - taps[2 * k + 1] * a
            out[0, lag], out[1, lag] = real, imaginary
    for t in range(whole, end):
        add_scaled(out, x, t, out.shape[1], pilot[t].conjugate())


@brief_kernel
def rotate(shape: Complex, cycles_per_sample: float, planes: Planes) -> None:
    """Write `shape` with this carrier offset to the start of ``(2, n)`` `planes`."""
    step, turn = phasor(cycles_per_sample), 1 + 0j
    for t in range(len(shape)):
        value = shape[t] * turn
        planes[0, t], planes[1, t] = value.real, value.imag
        turn *= step
