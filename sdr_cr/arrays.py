"""Array aliases, and the sample layouts that the kernels read without a copy.

*Samples* are C-contiguous and in the host's byte order, in one of two shapes:
``(n, channels)`` complex64, or ``(n, channels, 2)`` int16, int8 or uint8 I/Q pairs.
Full scale is 1.0, 32768, 128 and 128 (about an offset of 128).
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]
Complex64 = NDArray[np.complex64]
Indices = NDArray[np.integer[Any]]
Samples = NDArray[Any]
_FLOAT32 = np.dtype(np.float32)

# sample type -> (offset, scale), so that a value is (stored - offset) * scale
SAMPLE_SCALES: dict[np.dtype[Any], tuple[float, float]] = {
    np.dtype(np.complex64): (0.0, 1.0),
    np.dtype(np.int16): (0.0, 2.0**-15),
    np.dtype(np.int8): (0.0, 2.0**-7),
    np.dtype(np.uint8): (128.0, 2.0**-7),
}


def to_complex64(samples: Samples) -> Complex64:
    """Return samples as ``(n, channels)`` complex64 at full scale 1.0, copying only integers."""
    if samples.dtype == np.complex64:
        return samples
    offset, scale = SAMPLE_SCALES[samples.dtype]
    pairs: NDArray[np.float32] = np.multiply(samples, scale, dtype=np.float32)
    if offset:
        pairs -= offset * scale
    return pairs.view(np.complex64)[..., 0]


def flat_values(samples: Samples) -> tuple[NDArray[Any], float, float]:
    """Return every I and Q as a kernel reads them, with their offset and their scale.

    The view is read-only, so that mapped files and arrays share one compiled kernel.
    """
    stored = samples.dtype
    offset, scale = SAMPLE_SCALES[stored]
    values = np.frombuffer(samples.data.toreadonly(), stored if scale < 1 else _FLOAT32)
    return values, offset, scale


def empty_samples(count: int, channels: int, sample_type: np.dtype[Any]) -> Samples:
    """Return `count` zeroed samples in the layout that goes with `sample_type`."""
    shape = (count, channels) if sample_type.kind == "c" else (count, channels, 2)
    return np.zeros(shape, sample_type)


def to_pairs(values: NDArray[Any]) -> list[Any]:
    """Return a complex array as nested lists that end in ``[re, im]``, as JSON holds it."""
    pairs = np.ascontiguousarray(values, np.complex128).view(np.float64)
    nested: list[Any] = pairs.reshape(*values.shape, 2).tolist()
    return nested


def from_pairs(nested: Any) -> Complex:
    """Invert `to_pairs`."""
    return np.array(nested, np.float64).view(np.complex128)[..., 0]


def from_db(level_db: float) -> float:
    """Return the power ratio that a level in decibels stands for."""
    return float(10 ** (level_db / 10))
