"""How long the watch's tiles are, what a quiet one stays under, and what the watch would miss."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from sdr_cr.dsp.moments import TILE_SAMPLES
from sdr_cr.frame import FrameLayout
from sdr_cr.theory.detection import SensingModel
from sdr_cr.theory.fading import Fade

# An onset is announced within three tiles, so within a quarter of a millisecond.
_TILE_S = 80e-6
_FEWEST_SAMPLES = 64  # with fewer, a primary at the noise level would not show in a tile
# Fewer antennas than this have few dimensions free of the secondary, or none, and need tiles that
# are longer in proportion to tell a primary from chance.
_ENOUGH_ANTENNAS = 4
_TILES_IN_REACTION = 4  # the fewest, so that noticing leaves the transmitter some of its time
_SHORTEST, _STEP = 16, 8  # what the sweep can do
_FALSE_TILE_CHANCE = 1e-9  # a false onset about once a day, before the margin on the level
_LEAST_UNCERTAINTY = 1.1  # the levels' own error, where the settings allow for none
# A primary from one direction keeps at least this share across the secondary's, nine times in ten.
_LEAST_ACROSS_SHARE = 0.1


def tile_samples(layout: FrameLayout, reaction_s: float | None) -> int:
    samples = max(_TILE_S * layout.rate_hz, _FEWEST_SAMPLES)
    samples *= max(_ENOUGH_ANTENNAS // len(layout.sensed), 1)
    if reaction_s is not None:
        samples = min(samples, reaction_s * layout.rate_hz / _TILES_IN_REACTION)
    return min(max(int(samples) // _STEP * _STEP, _SHORTEST), TILE_SAMPLES)


@dataclass(slots=True)
class TileLimits:
    """What a quiet tile stays under, as `judge_tiles` defines it."""

    across_level: float
    across_margin: float
    along_level: float
    along_margin: float
    doubt: float = 0.0

    def copy(self) -> "TileLimits":
        return TileLimits(
            self.across_level, self.across_margin, self.along_level, self.along_margin, self.doubt
        )


class WatchLimits:
    """For tiles of `samples` samples. `stated_snrs` are the primary's eigenvalues, as set."""

    def __init__(self, model: SensingModel, samples: int, stated_snrs: tuple[float, ...]) -> None:
        self._antennas = model.antennas
        uncertainty = max(model.uncertainty, _LEAST_UNCERTAINTY)

        def margin(dimensions: int) -> float:
            shape = 1 / (model.colour / (dimensions * samples) + model.wander)
            return uncertainty * float(special.gammainccinv(shape, _FALSE_TILE_CHANCE)) / shape - 1

        self._margins = [0.0, *map(margin, range(1, model.antennas + 1))]  # by dimensions
        self._whole, self._across = _fades(stated_snrs)

    def under(self, secondary: float | None, leak: float = 0.0) -> TileLimits:
        """Return the limits under a secondary of this whitened energy, or under none."""
        free = self._antennas if secondary is None else self._antennas - 1
        # The leak has one dimension, and so scatters more than the noise across does.
        scaled_leak = leak * (1 + self._margins[1]) / (1 + self._margins[free])
        across = free + scaled_leak if free else 0.0
        along = 0.0 if secondary is None else 1 + secondary
        return TileLimits(across, self._margins[free], along, self._margins[1])

    def seen_chance(self, limits: TileLimits) -> float:
        """Return the chance that the primary, as the settings describe it, exceeds these limits."""
        across = limits.across_level * (1 + limits.across_margin)
        if not limits.along_level:
            return 1 - self._whole.cdf.at(across - self._antennas)
        if self._across is None:
            return 1 - self._whole.cdf.at(limits.along_level * limits.along_margin)
        return 1 - self._across.cdf.at(across - (self._antennas - 1))


@lru_cache(maxsize=4)
def _fades(snrs: tuple[float, ...]) -> tuple[Fade, Fade | None]:
    """Return the fade of the primary's whole energy, and of that across one direction."""
    whole, ordered = Fade(snrs, rayleigh=True), sorted(snrs)
    if len(ordered) == 1:
        return whole, None
    # What lies across one direction has eigenvalues between these. Fades favour the lower ones.
    lower, upper = np.array(ordered[:-1]), np.array(ordered[1:])
    across = np.maximum(2 * lower * upper / (lower + upper), _LEAST_ACROSS_SHARE * upper)
    return whole, Fade(tuple(across), rayleigh=True)
