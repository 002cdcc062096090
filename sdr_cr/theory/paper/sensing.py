"""The paper's Gaussian P_f and P_d. P_d takes the mean sensing gain in place of the faded one."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from sdr_cr.arrays import Real


def exceedance(samples: ArrayLike, threshold: ArrayLike, snr: float) -> Real:
    """Return P_d for a primary at `snr`, and so P_f at ``snr = 0``."""
    return np.asarray(special.ndtr(np.sqrt(samples) * (1 - np.asarray(threshold) / (1 + snr))))


def threshold_for(samples: ArrayLike, chance: float, snr: float) -> Real:
    """Invert `exceedance`. The result is negative for very few samples."""
    return np.asarray((1 + snr) * (1 - special.ndtri(chance) / np.sqrt(samples)))
