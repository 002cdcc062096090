"""The paper's weights: maximum-ratio combining on an idle call, and its (P6) on a busy one."""

import numpy as np

from sdr_cr.receiver.beamformers.base import Scene, Solution
from sdr_cr.receiver.beamformers.long_run import long_run_solution
from sdr_cr.theory.paper.beamformer import chord_beam, invertible


class PaperBeamformer:
    def solve(self, scene: Scene) -> Solution:
        modes, channel = scene.long_run(), scene.whitened_channel()
        if scene.called_idle:
            weights = channel / np.linalg.norm(channel)
        else:
            along, on = modes.vectors.conj().T @ channel, scene.presence
            weights = modes.vectors @ chord_beam(invertible(modes.values), along, 1 - on, on)
        return long_run_solution(scene, modes, channel, weights)
