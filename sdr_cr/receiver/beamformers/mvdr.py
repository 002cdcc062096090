"""Minimum-variance distortionless response (MVDR) weights, on this frame's own covariance."""

import math

import numpy as np

from sdr_cr.dsp.weights import minimum_variance, shrink
from sdr_cr.receiver.beamformers.base import Scene, Solution

# With fewer independent samples than this for each antenna, a covariance has eigenvalues near zero
# in directions that are not free of noise.
_FEW_SAMPLES_EACH = 4
# Diagonal loading: the least that an eigenvalue is raised to, as a multiple of the noise.
_LOADING, _LOADING_IF_FEW = 0.01, 1.0
_LOADING_OF_MEAN = 0.1  # with few samples and no noise level, as a share of the mean eigenvalue


class MvdrBeamformer:
    """``w ~ C^-1 h``, with the eigenvalues that differ only by chance evened out."""

    def solve(self, scene: Scene) -> Solution | None:
        if scene.modes is None:
            return None
        values, vectors = scene.modes
        few = scene.independent_samples < _FEW_SAMPLES_EACH * len(values)
        if scene.level_known:
            lowest = _LOADING_IF_FEW if few else _LOADING
        else:
            lowest = _LOADING_OF_MEAN * float(values.mean()) if few else 1e-30
        shrink(values, scene.independent_samples, lowest)
        weights = np.empty(len(values), np.complex128)
        sinr = minimum_variance(values, vectors, scene.whitened_channel(), weights)
        sinr = max(sinr - scene.channel_error, 0.0)
        return Solution(scene.unwhitened(weights), sinr, math.log2(1 + sinr))
