"""A beamformer of your own: sdr-cr simulate --beamformer examples/beamformer.py:mvdr"""

import numpy as np


def mvdr(channel, covariance):
    """Keep the secondary's `channel`, and let through the least of all that is in `covariance`."""
    return np.linalg.solve(covariance, channel)
