"""A noise reference from samples that may hold signals too.

The floor is the lowest steady level. It is sought at the scale of the sensing window and at
shorter ones, since a band can be busy in every window and still have quiet gaps.
"""

import logging
from collections.abc import Callable, Sequence

import numpy as np

from sdr_cr.arrays import Real, Samples
from sdr_cr.noise.floor import Floor, drift_db, lowest_cluster
from sdr_cr.noise.reference import NoiseReference
from sdr_cr.noise.stretches import BLOCK, LONGEST_SCALE, Mask, NoFloorError, Stretches

SURVEY_VALUES = 1 << 22  # samples times channels that are looked at, spread over the capture
_DB_PER_NEPER = 10 / np.log(10)

_log = logging.getLogger(__name__)


def survey_array(
    samples: Samples, sensed: Sequence[int], window: int | None, *, origin: str, quiet: bool = False
) -> NoiseReference:
    """`survey` for samples in memory."""
    return survey(
        lambda start, count: samples[start : start + count],
        range(len(samples)),
        sensed,
        window,
        origin=origin,
        quiet=quiet,
    )


def survey(
    peek: Callable[[int, int], Samples],
    span: range,
    sensed: Sequence[int],
    window: int | None,
    *,
    origin: str = "survey",
    drift_limit_db: float = 0.0,
    quiet: bool = False,
) -> NoiseReference:
    """Measure the noise in `span`, for windows of about `window` samples on the `sensed` channels.

    `quiet` says that the user vouches for there being no signal. Raises `NoFloorError`.
    """
    if len(span) < 4 * BLOCK:
        raise NoFloorError(f"{len(span)} samples are too few to measure noise on")
    channels = peek(span.start, 1).shape[1]
    total = min(len(span), SURVEY_VALUES // channels) // BLOCK
    scale = int(np.clip(min((window or 1024) // BLOCK, total // 16), 1, LONGEST_SCALE))
    blocks = Stretches(peek, span, total, scale, list(sensed))
    with np.errstate(all="ignore"):
        power, dc = blocks.powers()
        trend_db = np.repeat(drift_db(_energy_db(power, scale), drift_limit_db), scale)
        trend = 10 ** (trend_db / 10)
        scale, floor = _find_floor(power / trend[:, None], scale)
        chosen = np.zeros(len(power), bool)
        chosen[: scale * len(floor.members)] = np.repeat(floor.members, scale)
        covariance, dc = blocks.covariance(chosen, dc, trend)
        energy, coherence = blocks.whitened(chosen, dc, covariance)
    _check_floor(floor, _energy_db(power, scale), coherence, len(sensed), quiet)
    colour, wander = _spread(energy / trend[chosen], scale, len(sensed))
    return NoiseReference(
        covariance=covariance,
        dc=blocks.first_dc(chosen),
        colour=colour,
        wander=wander,
        start_level=float(trend[0]),
        top_level=float(trend.max()),
        origin=origin,
    )


def _energy_db(power: Real, scale: int) -> Real:
    """Mean over channels of the level in dB, so that no loud channel drowns the others."""
    windows = power[: len(power) - len(power) % scale].reshape(-1, scale, power.shape[1])
    mean = windows.mean(axis=1)
    return np.asarray(10 * np.log10(np.where(mean > 0, mean, np.nan)).mean(axis=1))


def _find_floor(power: Real, longest: int) -> tuple[int, Floor]:
    """Return the floor and its scale in blocks: the longest, unless a shorter finds quiet gaps."""
    best: tuple[int, Floor] | None = None
    for scale in sorted({max(1, longest >> shift) for shift in range(0, 12, 2)}, reverse=True):
        white_spread_db = _DB_PER_NEPER / np.sqrt(BLOCK * scale * power.shape[1])
        energy_db = _energy_db(power, scale)
        floor = lowest_cluster(energy_db, white_spread_db)
        if floor is not None and _is_settling(floor.members):
            energy_db[floor.members] = np.nan
            floor = lowest_cluster(energy_db, white_spread_db)
        if floor is None:
            continue
        members = floor.members
        # Gaps last a while. Lone low blocks are chance, or the steps of a coarse converter.
        in_runs = np.sum(members[1:] & members[:-1]) >= 0.3 * members.sum()
        lower_by_db = best[1].level_db - floor.level_db if best else np.inf
        # A low level that fills most of every window is the base of an impulsive floor.
        needed_db = 12 if not in_runs else 6 if members.mean() > 0.4 else 3
        if (
            best
            and in_runs
            and best[1].members.sum() < min(40, members.sum() * scale / best[0] / 2)
        ):
            needed_db = 0  # the few long windows that passed may hold the edges of bursts
        if lower_by_db > needed_db:
            best = scale, floor
    if best is None:
        raise NoFloorError("no stretch of it is steady enough to be noise")
    return best


def _is_settling(members: Mask) -> bool:
    """Whether the low blocks are only the first instant, in which a radio is still starting."""
    return len(members) >= 1000 and not members[len(members) // 200 :].any()


def _check_floor(
    floor: Floor, energy_db: Real, coherence: float, antennas: int, quiet: bool
) -> None:
    above_db = energy_db[energy_db > floor.level_db + 3] - floor.level_db
    flat = np.mean(floor.members[np.isfinite(energy_db)]) > 0.98 and not np.any(above_db > 3)
    # Noise can be shared between channels too, but then signals stand well clear of it.
    if coherence > (0.8 if quiet or (len(above_db) and np.median(above_db) > 10) else 0.45):
        raise NoFloorError(
            f"even its quietest part is a signal, by the channels' coherence of {coherence:.2f}"
        )
    if flat and antennas == 1 and not quiet:
        _log.warning(
            "The level is flat throughout, at %.1f dBFS, and is taken as noise. A constant signal "
            "cannot be told from noise: if one may be present, set "
            "sensing.noise_dbfs or sensing.calibration.",
            floor.level_db,
        )


def _spread(energy: Real, scale: int, antennas: int) -> tuple[float, float]:
    """Fit colour and wander to the variance of block energies and of window energies."""
    energy = energy / energy.mean()
    windows = energy.reshape(-1, scale).mean(axis=1)
    white = 1 / (BLOCK * antennas)
    short, long = energy.var(), windows.var()
    if len(windows) < 8 or scale == 1:
        colour, wander = short / white, 0.0
    else:
        colour = (short - long) / (white * (1 - 1 / scale))
        explained = max(colour, 1) * white / scale
        # Only what chance does not explain: a false wander would put a floor under long windows.
        chance = 1 + 3 * np.sqrt(2 / len(windows))
        wander = long - explained if long > explained * chance else 0.0
        if long * chance < explained:  # periodic impulses even out faster than random ones
            colour = long * scale / white
    return float(max(colour, 1.0)), float(wander)
