"""When an idle frame is kept silent, to show what the windows and the watch cannot."""

import random

# The mean number of idle frames from one to the next. A sender that is locked to the frame goes
# unseen until the first, so the first few come sooner.
_GAPS = (10, 25, 50)
_SPREAD = 0.3  # of a gap, either way, so that no periodic sender stays out of step
_LEAK_CHANCE = 0.5  # for each frame while a signal may be our own leak, which takes a few to prove
_SEED = 1  # the same in every run, so that a replay repeats the choice


class SilentFrames:
    def __init__(self) -> None:
        self._random = random.Random(_SEED)  # whose sequence Python keeps across its versions
        self._drawn = 0
        self._left = self._draw()

    def due(self, leak_suspected: bool) -> bool:
        """Count an idle frame in which a sender could hide, and return if it is to be silent."""
        if leak_suspected:
            return self._random.random() < _LEAK_CHANCE
        self._left -= 1
        if self._left:
            return False
        self._left = self._draw()
        return True

    def _draw(self) -> int:
        mean = _GAPS[min(self._drawn, len(_GAPS) - 1)]
        self._drawn += 1
        return round(mean * (1 + _SPREAD * (2 * self._random.random() - 1)))
