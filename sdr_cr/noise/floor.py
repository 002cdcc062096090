"""Finding the noise floor in a series of block energies, in dB, with NaN for unusable blocks."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sdr_cr.arrays import Real

_WIDEST_DB = 1.5  # no steady floor spreads more than this, beyond what short blocks explain
_TREND_STEP_DB = 0.6  # from one stretch to the next; a larger step is a signal


class Floor(NamedTuple):
    members: NDArray[np.bool_]
    level_db: float  # of the members' mean power


def lowest_cluster(energy_db: Real, white_spread_db: float) -> Floor | None:
    """Return the lowest steady level, however few blocks are at it; `None` if there is none.

    The cluster starts from the lowest few blocks and takes in all within three deviations of its
    median, until it stops growing. The deviation is measured on the low side, where no signal is.
    """
    ordered = np.sort(energy_db[np.isfinite(energy_db)])
    widest_db = np.hypot(_WIDEST_DB, 2 * white_spread_db)
    first = 0
    # An unsteady tail, such as a dip after each burst, may lie under the floor: step over it.
    while len(ordered) - first >= 2 and first <= len(ordered) // 5:
        if ordered[first] > ordered[0] + 10:
            break
        end, centre, spread = _grow(ordered[first:], white_spread_db, widest_db)
        if spread <= widest_db:
            # A floor ends. A wide one that runs on upwards is the deep fades of a signal.
            reach = max(6 * spread, 3.0 * (end < len(ordered) / 20))
            above = np.searchsorted(ordered, centre + reach) - first - end
            if spread > max(0.25, 1.5 * white_spread_db) and above > 0.5 * end and not first:
                return None
            members = np.abs(energy_db - centre) <= 4 * spread
            return Floor(members, 10 * np.log10(np.mean(10 ** (energy_db[members] / 10))))
        first += max(1, end // 2)
    return None


def _grow(ordered: Real, narrowest_db: float, widest_db: float) -> tuple[int, float, float]:
    end = min(len(ordered), int(np.clip(len(ordered) // 50, 3, 16)))
    seen = set()
    while True:
        seen.add(end)
        centre = ordered[(end - 1) // 2]
        spread = max(centre - ordered[int(0.16 * end)], narrowest_db)
        top = centre + 3 * min(spread, widest_db)
        end, beyond = np.searchsorted(ordered, [top, top + max(2 * spread, 0.5)], "right").tolist()
        # A handful of blocks with more just above them is the floor's tail, not the floor.
        if end < max(30, len(ordered) // 20) and beyond > 1.4 * end:
            end = beyond
        if end in seen:
            return end, centre, spread


def drift_db(energy_db: Real, limit_db: float) -> Real:
    """Return the floor's slow drift over its lowest level, for each block; zeros if it has none."""
    count = min(32, len(energy_db) // 48)
    flat = np.zeros(len(energy_db))
    if count < 4:
        return flat
    stretches = np.array_split(np.nan_to_num(energy_db, nan=1e3), count)
    lows = np.array([np.quantile(stretch, 0.15, method="lower") for stretch in stretches])
    lowest = int(lows.argmin())
    linked = [lowest]
    for way in (range(lowest + 1, count), range(lowest - 1, -1, -1)):
        last = lowest
        for index in way:
            if abs(lows[index] - lows[last]) < _TREND_STEP_DB:
                linked.append(last := index)
    linked.sort()
    centres = (np.array(linked) + 0.5) * len(energy_db) / count
    drift = np.interp(np.arange(len(energy_db)), centres, lows[linked] - lows[lowest])
    steps = np.abs(np.diff(energy_db))
    jitter_db = np.median(steps[steps < 3]) if np.any(steps < 3) else np.inf
    return np.minimum(drift, limit_db) if drift.max() > 0.5 + 2.5 * jitter_db else flat
