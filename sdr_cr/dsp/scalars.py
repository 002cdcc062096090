"""Complex numbers in kernels. Numba's own `abs` and `exp` are slow, to compile and to run."""

import math

from sdr_cr.jit import brief_kernel


@brief_kernel
def squared(value: complex) -> float:
    """Return ``|value|^2``."""
    return value.real * value.real + value.imag * value.imag


@brief_kernel
def scaled(value: complex, factor: float) -> complex:
    """Return ``value factor``, in two multiplications where Numba would make four."""
    return complex(value.real * factor, value.imag * factor)


@brief_kernel
def phasor(cycles: float) -> complex:
    """Return ``exp(2 pi j cycles)``."""
    return complex(math.cos(2 * math.pi * cycles), math.sin(2 * math.pi * cycles))
