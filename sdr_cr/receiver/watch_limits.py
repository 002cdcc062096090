"""How long the watch's tiles are, and what a quiet one stays under."""

import math
from dataclasses import dataclass

from scipy import special

from sdr_cr.dsp.moments import TILE_SAMPLES
from sdr_cr.frame import FrameLayout
from sdr_cr.theory.detection import SensingModel
from sdr_cr.theory.scenario import Scenario

_TILE_S, _NOTICE_TILES = 80e-6, 3  # an onset is announced within a quarter of a millisecond
_FEWEST_SAMPLES = 64  # with fewer, a primary at the noise level would not show in a tile
# Fewer antennas than this have few dimensions free of the secondary, or none, and need tiles that
# are longer in proportion to tell a primary from chance.
_ENOUGH_ANTENNAS = 4
_TILES_IN_REACTION = 4  # the fewest, so that noticing leaves the transmitter some of its time
_SHORTEST, _STEP = 16, 8  # what the sweep can do
_FALSE_TILE_CHANCE = 1e-9  # a false onset about once a day, before the margin on the level
_LEAST_UNCERTAINTY = 1.1  # the levels' own error, where the settings allow for none
# The secondary leaks across its own direction by what the pilot's echoes show, and by this share
# for what they cannot: a front end's I/Q imbalance and distortion, about 30 dB down.
FRONT_END_LEAK = 1e-3


def tile_samples(layout: FrameLayout, reaction_s: float | None) -> int:
    samples = max(_TILE_S * layout.rate_hz, _FEWEST_SAMPLES)
    samples *= max(_ENOUGH_ANTENNAS // len(layout.sensed), 1)
    if reaction_s is not None:
        samples = min(samples, reaction_s * layout.rate_hz / _TILES_IN_REACTION)
    return min(max(int(samples) // _STEP * _STEP, _SHORTEST), TILE_SAMPLES)


def notice_samples(scenario: Scenario) -> int:
    """Return how long the watch may take to notice an onset. A pilot's tiles wait for all of it."""
    tile = tile_samples(scenario.layout, scenario.reaction_s)
    return max(_NOTICE_TILES * tile, len(scenario.layout.pilot) + scenario.pilot_search_samples)


def reach_samples(scenario: Scenario) -> float:
    """Return how long a granted power can go on after the primary has come on, as promised.

    The promise includes the time to notice. Where that alone takes longer, the two add up.
    """
    if scenario.reaction_s is None:
        return math.inf
    promised, notice = scenario.reaction_s * scenario.layout.rate_hz, notice_samples(scenario)
    return promised if notice <= promised else promised + notice


@dataclass(slots=True)
class TileLimits:
    """What a quiet tile stays under, as `judge_tiles` defines it."""

    across_level: float
    across_margin: float
    along_level: float
    along_margin: float
    least_level: float
    doubt: float = 0.0
    motion: float = 0.0


class WatchLimits:
    """For tiles of `samples` samples."""

    def __init__(self, model: SensingModel, samples: int) -> None:
        self._antennas = model.antennas
        uncertainty = max(model.uncertainty, _LEAST_UNCERTAINTY)

        def margin(dimensions: int) -> float:
            shape = 1 / (model.colour / (dimensions * samples) + model.wander)
            return uncertainty * float(special.gammainccinv(shape, _FALSE_TILE_CHANCE)) / shape - 1

        self._margins = [0.0, *map(margin, range(1, model.antennas + 1))]  # by dimensions

    def under(self, secondary: float | None, leak: float = 0.0) -> TileLimits:
        """Return the limits under a secondary of this whitened energy, or under none."""
        free = self._antennas if secondary is None else self._antennas - 1
        # The leak has one dimension, and so scatters more than the noise across does.
        scaled_leak = leak * (1 + self._margins[1]) / (1 + self._margins[free])
        across = free + scaled_leak if free else 0.0
        along = 0.0 if secondary is None else 1 + secondary
        return TileLimits(across, self._margins[free], along, self._margins[1], along)
