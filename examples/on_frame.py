"""Your own use of each frame: sdr-cr replay CAPTURE --on-frame examples/on_frame.py:print_level"""

import numpy as np


def print_level(decision, beam, output):
    """`output` is the frame's data after the beamformer. It is all zeros with no weights."""
    if output.any():
        print(f"frame {decision.frame}: {10 * np.log10(np.mean(np.abs(output) ** 2)):.1f} dBFS")
