"""The weights with the highest mean rate against the primary's long-run covariance, R_ps."""

import numpy as np

from sdr_cr.arrays import Complex
from sdr_cr.receiver.beamformers.base import Modes, Scene, Solution
from sdr_cr.theory.beamformer import best_beam, lemma2_rate


class LongRunBeamformer:
    """The global optimum of the exact rate, which lies on ``w ~ (R_ps + mu I)^-1 h``."""

    def solve(self, scene: Scene) -> Solution:
        modes, channel = scene.long_run(), scene.whitened_channel()
        weights = np.empty(len(channel), np.complex128)
        best_beam(modes.values, modes.vectors, channel, scene.presence, weights)
        return long_run_solution(scene, modes, channel, weights)


def long_run_solution(scene: Scene, modes: Modes, channel: Complex, weights: Complex) -> Solution:
    """Return what whitened, unit-norm `weights` give on average over the primary's fading."""
    gain = complex(np.vdot(weights, channel))
    leak = float(modes.values @ np.abs(weights.conj() @ modes.vectors) ** 2)
    return Solution(
        scene.unwhitened(weights * (gain / abs(gain) if gain else 1)),
        abs(gain) ** 2 / (1 + scene.presence * leak),
        lemma2_rate(abs(gain) ** 2, leak, scene.presence),
    )
