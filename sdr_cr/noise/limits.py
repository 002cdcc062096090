"""Bounds on a window's whitened energy and coherence that noise alone stays within."""

import math

from scipy import special

from sdr_cr.theory.detection import SensingModel

# A noise window is too loud to learn from this often, which biases the level by under 0.01 dB.
_LOUD_NOISE_CHANCE = 1e-3
# A noise window is taken for a fault this often: about once in five hours of 20 ms frames.
_FALSE_FAULT_CHANCE = 1e-6
_LOW_MARGIN = 2  # a floor may sink by 3 dB more than its uncertainty, and still be followed
_DEAD_SHARE = 0.03  # a channel 15 dB under the others, each against its own floor, is unplugged
# In noise, a pair's squared correlation is exponential with the mean colour / N. A window may be
# learned from while the mean over pairs is within this many deviations of that,
_QUIET_DEVIATIONS = 4
_QUIET_COHERENCE = 0.003  # plus this, for the error of the whitening itself.
# It is too coherent to be idle past this many means, which one pair exceeds once in a million,
_IDLE_MEANS = 14
_IDLE_COHERENCE = 0.2  # plus this: what a source just under the noise gives, a correlation of 0.45.
# The tracked level's own error is kept to a sixth of the uncertainty that the plan allows,
_ERRORS_IN_UNCERTAINTY = 6
_LEAST_ERROR = 0.0025  # and to 0.01 dB where it allows none.
_SLOWEST_GAIN, _FASTEST_GAIN = 1 / 4096, 1 / 8  # so that no single window moves the level far
_JITTER_DEVIATIONS = 3


class NoiseLimits:
    """For windows of `samples` samples. Energies are multiples of the noise level."""

    def __init__(self, model: SensingModel, samples: int) -> None:
        samples = max(samples, 2)
        # Of a window's energy, relative to its mean.
        self.variance = model.colour / (model.antennas * samples) + model.wander
        shape = 1 / self.variance
        highest = float(special.gammainccinv(shape, _LOUD_NOISE_CHANCE))
        self.quiet_energy = model.uncertainty * highest / shape
        self.loud_energy = self.quiet_energy**2  # twice as far over the noise, in dB
        lowest = float(special.gammaincinv(shape, _FALSE_FAULT_CHANCE))
        self.low_energy = lowest / shape / (_LOW_MARGIN * model.uncertainty)
        each = shape / model.antennas
        lowest_channel = float(special.gammaincinv(each, _FALSE_FAULT_CHANCE)) / each
        self.dead_share = min(_DEAD_SHARE, lowest_channel)
        # The shorter the window, the louder the primary that fits under `quiet_energy`.
        self.missed_energy = highest / shape - 1

        pairs = max(1, model.antennas * (model.antennas - 1) // 2)
        means = 1 + _QUIET_DEVIATIONS / pairs**0.5 + 1 / pairs
        self.quiet_coherence = _QUIET_COHERENCE + means * model.colour / samples
        self.idle_coherence = _IDLE_COHERENCE + _IDLE_MEANS * model.colour / samples

        error = max(_LEAST_ERROR, math.log(model.uncertainty) / _ERRORS_IN_UNCERTAINTY)
        self.tracking_gain = min(max(2 * error**2 / self.variance, _SLOWEST_GAIN), _FASTEST_GAIN)
        # How far the tracked level strays from a steady floor by chance.
        self.level_jitter = _JITTER_DEVIATIONS * math.sqrt(self.variance * self.tracking_gain / 2)
