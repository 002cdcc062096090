"""How the transmitter really reacts to an onset, as the secondary's own level shows it."""

import math

from sdr_cr.receiver.watch import Watch
from sdr_cr.receiver.watch_limits import reach_samples
from sdr_cr.theory.scenario import Scenario

# A cut that is seen to be late adds one to a count, and one that is seen in time takes one off. The
# promise is no longer believed from the first number on, and the count stops at the second.
_DISBELIEF, _MOST_BREACHES = 2.5, 5.0
_FORGIVEN_S = 10.0  # for each breach, since a cut from a low power is too small to be seen
_SLACK_TILES = 2  # to which a cut can be placed


class Reaction:
    """Times are in the band's own samples. `broken` says that cuts come late, or never."""

    def __init__(self, scenario: Scenario, tile_samples: int) -> None:
        self.broken = False
        self._rate_hz, self._tile = scenario.layout.rate_hz, tile_samples
        promised = math.ceil((scenario.reaction_s or 0.0) * self._rate_hz)
        # The promise runs from the primary's coming on, at least a tile before it is noticed.
        self._promised_lag = self._late_lag = max(promised - tile_samples, 0)
        self._promised_reach = reach_samples(scenario)
        self._breaches, self._last_s = 0.0, 0.0

    @property
    def reach_s(self) -> float:
        """How long a granted power can go on after the primary has come on."""
        late = self._late_lag + _SLACK_TILES * self._tile if self.broken else 0
        return max(self._promised_reach, late) / self._rate_hz

    def cut(self, watch: Watch, onset: int, burst: range, kept_share: float, now_s: float) -> int:
        """Return where the `burst` fell to `kept_share` of its power, after this `onset`."""
        self._breaches = max(self._breaches - (now_s - self._last_s) / _FORGIVEN_S, 0.0)
        self._last_s, shown = now_s, False
        cut = onset + (self._late_lag if self.broken else self._promised_lag)
        if onset > burst.start and kept_share < 1:  # so the pilot came at the granted power
            cut, shown = watch.find_cut(onset, cut, kept_share)
            # A cut is placed to the nearest tile. One that came early must not gain by that.
            cut = max(cut, min(cut + self._tile // 2, onset + self._promised_lag - self._tile))
        if shown and cut > onset + self._promised_lag + _SLACK_TILES * self._tile:
            self._breaches = min(self._breaches + 1, _MOST_BREACHES)
            self._late_lag = len(burst) if cut >= burst.stop else cut - onset
        elif shown and cut < burst.stop:
            self._breaches = max(self._breaches - 1, 0.0)
        self.broken = self._breaches >= _DISBELIEF or (self.broken and self._breaches > 1)
        return min(max(cut, burst.start), burst.stop)
