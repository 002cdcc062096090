"""A detector of your own: sdr-cr simulate --detector examples/detector.py:energy"""

import numpy as np


def energy(window):
    """`window` is (samples, antennas), and its noise has power 1. A primary adds to that."""
    return np.vdot(window, window).real / window.size
