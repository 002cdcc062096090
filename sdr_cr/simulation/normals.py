"""Gaussian draws by table, several times as fast as NumPy's, for long runs of simulated air."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import special

# The table ends at 4.3 deviations. That changes the fourth moment by under 0.1 %, and the receiver
# only ever looks at sums over many samples.
_QUANTILES = special.ndtri((np.arange(1 << 16) + 0.5) / (1 << 16))
_TABLE = (_QUANTILES / _QUANTILES.std()).astype(np.float32)


def quick_normals(random: np.random.Generator, shape: tuple[int, ...]) -> NDArray[np.float32]:
    """Return independent draws of zero mean and unit variance."""
    count = math.prod(shape)
    indices = random.bit_generator.random_raw(-(-count // 4)).view(np.uint16)[:count]
    return np.asarray(_TABLE.take(indices, mode="wrap").reshape(shape))
