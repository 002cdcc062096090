"""Finding the noise floor in a series of block energies, in dB, with NaN for unusable blocks."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sdr_cr.arrays import Real

MEDIAN_STEP = 0.954  # between two Gaussian draws, in their deviations
_ONE_DEVIATION_UNDER = 0.16  # the share of Gaussian draws that lie that far under their median

# No steady floor spreads more than this, beyond what short blocks explain, which colour may double.
_WIDEST_DB, _COLOUR_WIDENING = 1.5, 2
_GROWN_DEVIATIONS = 3  # a cluster grows over this range, which holds 99.9 % of a floor's blocks,
_MEMBER_DEVIATIONS = 4  # and then takes in this range, so that its mean and spread are unbiased.
# It starts from one block in 50, so that a rare floor is found, but from enough for a median.
_SEED_ONE_IN, _SEED_BLOCKS = 50, (3, 16)
# A cluster is small if it has under one block in 20, or so few that chance shapes it.
_SMALL_ONE_IN, _SMALL_BLOCKS = 20, 30
# A small one is only a floor's tail if it grows by 40 % within two more deviations, or 0.5 dB.
_TAIL_GROWTH, _TAIL_DEVIATIONS, _TAIL_DB = 1.4, 2, 0.5
# An unsteady tail, such as a dip after each burst, may lie under the floor. It is stepped over only
# while it is this rare and this shallow, since more would be the gaps of a signal.
_DIP_ONE_IN, _DEEPEST_DIP_DB = 5, 10
# A floor ends: within six deviations, or 3 dB of a small one, lie under half as many blocks again.
_CLEAR_DEVIATIONS, _CLEAR_DB, _RUNS_ON = 6, 3.0, 0.5
# That is asked only of a cluster wider than white noise by half, and than a gain's jitter.
_WIDE_RATIO, _WIDE_DB = 1.5, 0.25

# Drift is read off stretches of enough blocks for a low quantile, and there must be a few of them.
_STRETCH_BLOCKS, _FEWEST_STRETCHES, _MOST_STRETCHES = 48, 4, 32
_STRETCH_QUANTILE = 0.15  # the floor, in a stretch that is up to 85 % busy
_TREND_STEP_DB = 0.6  # from one stretch to the next; a larger step is a signal
_BURST_EDGE_DB = 3  # a larger step from one block to the next is no jitter
# A drift counts if it exceeds the usual uncertainty, plus what jitter does to those quantiles.
_LEAST_DRIFT_DB, _DRIFT_JITTERS = 0.5, 2.5
_NEVER_LOWEST_DB = 1e3  # stands in for an unusable block


class Floor(NamedTuple):
    members: NDArray[np.bool_]
    level_db: float  # of the members' mean power

    @classmethod
    def of(cls, energy_db: Real, members: NDArray[np.bool_]) -> "Floor":
        return cls(members, float(10 * np.log10(np.mean(10 ** (energy_db[members] / 10)))))


def jitter_db(energy_db: Real) -> float:
    """Return the deviation that chance gives a block, from the steps between neighbours."""
    steps = np.abs(np.diff(energy_db)).ravel()
    steps = steps[np.isfinite(steps)]
    return float(np.median(steps)) / MEDIAN_STEP if len(steps) else 0.0


def lowest_cluster(energy_db: Real, white_spread_db: float) -> Floor | None:
    """Return the lowest steady level, however few blocks are at it; `None` if there is none.

    The cluster starts from the lowest few blocks and takes in all within three deviations of its
    median, until it stops growing. The deviation is measured on the low side, where no signal is.
    """
    ordered = np.sort(energy_db[np.isfinite(energy_db)])
    widest_db = np.hypot(_WIDEST_DB, _COLOUR_WIDENING * white_spread_db)
    first = 0
    while len(ordered) - first > 1 and first <= len(ordered) // _DIP_ONE_IN:
        if ordered[first] > ordered[0] + _DEEPEST_DIP_DB:
            break
        end, centre, spread = _grow(ordered[first:], white_spread_db, widest_db)
        if spread <= widest_db:
            # A wide cluster that runs on upwards is the deep fades of a signal.
            small = end < len(ordered) / _SMALL_ONE_IN
            reach = max(_CLEAR_DEVIATIONS * spread, _CLEAR_DB if small else 0.0)
            above = np.searchsorted(ordered, centre + reach) - first - end
            wide = spread > max(_WIDE_DB, _WIDE_RATIO * white_spread_db)
            if wide and above > _RUNS_ON * end and not first:
                return None
            return Floor.of(energy_db, np.abs(energy_db - centre) <= _MEMBER_DEVIATIONS * spread)
        first += max(1, end // 2)
    return None


def _grow(ordered: Real, narrowest_db: float, widest_db: float) -> tuple[int, float, float]:
    """Return how many of the lowest levels form a cluster, and its median and deviation."""
    end = min(len(ordered), int(np.clip(len(ordered) // _SEED_ONE_IN, *_SEED_BLOCKS)))
    small = max(_SMALL_BLOCKS, len(ordered) // _SMALL_ONE_IN)
    seen = set()
    while True:
        seen.add(end)
        centre = ordered[(end - 1) // 2]
        spread = max(centre - ordered[int(_ONE_DEVIATION_UNDER * end)], narrowest_db)
        top = centre + _GROWN_DEVIATIONS * min(spread, widest_db)
        further = top + max(_TAIL_DEVIATIONS * spread, _TAIL_DB)
        end, beyond = np.searchsorted(ordered, [top, further], "right").tolist()
        if end < small and beyond > _TAIL_GROWTH * end:
            end = beyond
        if end in seen:
            return end, centre, spread


def drift_db(energy_db: Real, limit_db: float) -> Real:
    """Return the floor's slow drift over its lowest level, for each block; zeros if it has none."""
    count = min(_MOST_STRETCHES, len(energy_db) // _STRETCH_BLOCKS)
    flat = np.zeros(len(energy_db))
    if count < _FEWEST_STRETCHES:
        return flat
    stretches = np.array_split(np.nan_to_num(energy_db, nan=_NEVER_LOWEST_DB), count)
    lows = np.array([np.quantile(part, _STRETCH_QUANTILE, method="lower") for part in stretches])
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
    steps = steps[steps < _BURST_EDGE_DB]
    least_db = _LEAST_DRIFT_DB + _DRIFT_JITTERS * np.median(steps) if len(steps) else np.inf
    return np.minimum(drift, limit_db) if drift.max() > least_db else flat
