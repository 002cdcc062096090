"""A noise reference from samples that may hold signals too.

The floor is the lowest steady level. It is sought at the scale of the sensing window and at
shorter ones, since a band can be busy in every window and still have quiet gaps. It becomes the
reference only if it looks like noise: here in time and across antennas, and in `trust` otherwise.
"""

import logging
from collections.abc import Callable, Sequence

import numpy as np

from sdr_cr.arrays import Complex, Complex64, Real, Samples
from sdr_cr.noise import trust
from sdr_cr.noise.floor import Floor, drift_db, jitter_db, lowest_cluster
from sdr_cr.noise.reference import NoiseReference
from sdr_cr.noise.stretches import BLOCK, LONGEST_SCALE, NoFloorError, Stretches

SURVEY_VALUES = 1 << 22  # samples times channels that are looked at, spread over the capture
_DB_PER_NEPER = 10 / np.log(10)
_FEWEST_BLOCKS = 4  # which give a level to 0.4 dB
_USUAL_WINDOW = 1024  # samples, where the window has yet to be planned
_CONSTANT = 1e-12  # a floor under this share of the DC power is only rounding
_FEWEST_WINDOWS = 16  # in a short capture, windows are shortened until there are this many
_SCALE_STEP = 4  # from one scale to the next shorter one

# Noise whose deviation is under this many converter steps is mostly one value. It comes in clumps,
# so only long windows show its level.
_UNDER_ONE_STEP = 0.45
# Its threshold stands on the power that rounding adds to any signal, in squared steps, but no more
# than this many times higher than the floor. The plan pays for that as for any other rise.
_ROUNDING_POWER, _MOST_ROUNDING_LEVEL = 1 / 6, 2.5
_FEW_STEPS = 1.2  # under this, rounding sets the fourth moment

# A shorter scale's floor replaces a longer one's if it is lower by this much: when its blocks come
# in runs, as gaps do; when they fill most windows, as the base of an impulsive floor does; and when
# they stand alone, as chance and the steps of a coarse converter leave them.
_GAPS_DB, _BASE_DB, _LONE_DB = 3, 6, 12
_IN_RUNS, _MOST_WINDOWS = 0.3, 0.4  # shares: of members that follow a member, and of all blocks
_FEW_WINDOWS = 40  # so few long windows, beside twice as much in gaps, may hold the edges of bursts

# Noise is steady within a window too. Impulses are brief, so the median of a few blocks passes over
# them, but not over a signal's symbols. The level may dip this far, beyond chance.
_DIP_DB = 2.0
_DIP_SHARE, _DIP_DEVIATIONS = (
    0.1,
    1.28,
)  # the dip is this quantile, and Gaussian chance puts it here
_GAP_SHARE = 0.04  # the floor is then the lowest blocks, up to this quantile and what chance adds
_MEDIAN_WIDENING = 1.25  # a median scatters this much more than a mean
_SAME_DIP_DB = 0.5  # the longest scale that shows the dip this well measures it best

# A radio may still be starting in the first 0.5 % of a capture of this many windows or more.
_SETTLING_ONE_IN, _SETTLING_WINDOWS = 200, 1000
_OVER_FLOOR_DB = 3  # a window this far over a floor is no part of it
_FLAT_SHARE = 0.98  # a capture with this much at its floor, and nothing over it, is flat
_OTHER_LEVEL_SHARE = 0.5  # a higher steady level that fills this much of a capture may be its noise

# Channels of noise are less alike than a source just under the noise makes them. They may share
# more if the user vouches for it, or if signals stand well clear of it.
_COHERENCE, _SHARED_COHERENCE, _WELL_CLEAR_DB = 0.45, 0.8, 10
# Of the windows that are this calm about their own means, most must have a mean near the DC offset.
_CALM, _DC_WANDER = 1.5, 3.0  # both as multiples of the noise power
_FEWEST_FOR_WANDER = 8  # windows, whose variance is then known to half of itself
_WANDER_DEVIATIONS = 3  # by which that variance must exceed what colour explains

_UNSTEADY = "no stretch of it is steady enough to be noise"

_log = logging.getLogger(__name__)


def survey_array(
    samples: Samples,
    sensed: Sequence[int],
    window: int | None,
    *,
    origin: str,
    quiet: bool = False,
    full_scale: float | None = None,
) -> NoiseReference:
    """`survey` for samples in memory."""
    return survey(
        lambda start, count: samples[start : start + count],
        range(len(samples)),
        sensed,
        window,
        origin=origin,
        quiet=quiet,
        full_scale=full_scale,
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
    full_scale: float | None = None,
) -> NoiseReference:
    """Measure the noise in `span`, for windows of about `window` samples on the `sensed` channels.

    `quiet` says that the user vouches for there being no signal. `full_scale` is where the
    converter clips, if that is known. Raises `NoFloorError`.
    """
    if len(span) < _FEWEST_BLOCKS * BLOCK:
        raise NoFloorError(f"{len(span)} samples are too few to measure noise on")
    channels = peek(span.start, 1).shape[1]
    total = min(len(span), SURVEY_VALUES // channels) // BLOCK
    longest = max(min(total // _FEWEST_WINDOWS, LONGEST_SCALE), 1)
    scale = int(np.clip((window or _USUAL_WINDOW) // BLOCK, 1, longest))
    window_scale = scale
    blocks = Stretches(peek, span, total, scale, list(sensed))
    with np.errstate(all="ignore"):
        power, dc = blocks.powers()
        trend_db = np.repeat(drift_db(_energy_db(power, scale), drift_limit_db), scale)
        trend = 10 ** (trend_db / 10)
        level = power / trend[:, None]
        if under_one_step := blocks.noise_steps < _UNDER_ONE_STEP:
            scale, floor = _coarse_floor(level, max(scale, min(_USUAL_WINDOW // BLOCK, longest)))
        else:
            scale, floor = _down_to_gaps(level, *_find_floor(level, scale))
        chosen = np.zeros(len(power), bool)
        chosen[: scale * len(floor.members)] = np.repeat(floor.members, scale)
        covariance, dc = blocks.covariance(chosen, dc, trend)
        if not np.all(covariance.diagonal().real[list(sensed)] > _CONSTANT * np.abs(dc).max() ** 2):
            raise NoFloorError("its quietest part is a constant (raise the gain)")
        energy, coherence = blocks.whitened(chosen, dc, covariance)
        energy_db, parts = _energy_db(power, scale), blocks.sample(chosen)
        trust.check_clipping(np.concatenate(parts), full_scale)
        _check_coherence(floor, energy_db, coherence, quiet)
        _check_dc(*blocks.window_means(window_scale), dc[list(sensed)])
        spectrum = _check_samples(parts, dc[list(sensed)], scale, blocks.noise_steps, quiet)
        if under_one_step:
            _log.warning(
                "The noise is under one step of the converter, so weak signals are lost and the "
                "floor is uneven. Raise the radio's gain."
            )
        if not quiet:
            _remark_on_level(floor, energy_db, _white_spread_db(power, scale), len(sensed))
    colour, wander = _spread(energy / trend[chosen], scale, len(sensed))
    least_level = 1.0
    if under_one_step:
        rounding = blocks.step**2 * _ROUNDING_POWER / covariance[sensed[0], sensed[0]].real
        least_level = float(np.clip(rounding, 1, _MOST_ROUNDING_LEVEL))
    return NoiseReference(
        covariance=covariance,
        dc=blocks.first_dc(chosen),
        colour=colour,
        wander=wander,
        start_level=float(trend[0]),
        top_level=max(float(trend.max()), least_level),
        least_level=least_level,
        spectrum=spectrum,
        origin=origin,
    )


def _energy_db(power: Real, scale: int) -> Real:
    """Mean over channels of the level in dB, so that no loud channel drowns the others."""
    windows = power[: len(power) - len(power) % scale].reshape(-1, scale, power.shape[1])
    mean = windows.mean(axis=1)
    return np.asarray(10 * np.log10(np.where(mean > 0, mean, np.nan)).mean(axis=1))


def _white_spread_db(power: Real, scale: int) -> float:
    return float(_DB_PER_NEPER / np.sqrt(BLOCK * scale * power.shape[1]))


def _find_floor(power: Real, longest: int) -> tuple[int, Floor]:
    """Return the floor and its scale in blocks: the longest, unless a shorter finds quiet gaps."""
    best: tuple[int, Floor] | None = None
    scales = [longest]
    while scales[-1] > 1:
        scales.append(max(1, scales[-1] // _SCALE_STEP))
    for scale in scales:
        floor = _settled_floor(_energy_db(power, scale), _white_spread_db(power, scale))
        if floor is not None and (best is None or _is_lower(floor, scale, best[1], best[0])):
            best = scale, floor
    if best is None:
        raise NoFloorError(_UNSTEADY)
    return best


def _settled_floor(energy_db: Real, white_spread_db: float) -> Floor | None:
    """Return the lowest steady level, but for a first instant in which a radio is still starting.

    That instant may also be the only quiet one. So what follows is believed only if it is itself a
    floor under bursts.
    """
    floor, count = lowest_cluster(energy_db, white_spread_db), len(energy_db)
    if (
        floor is None
        or count < _SETTLING_WINDOWS
        or floor.members[count // _SETTLING_ONE_IN :].any()
    ):
        return floor
    later = lowest_cluster(np.where(floor.members, np.nan, energy_db), white_spread_db)
    under_bursts = later is not None and np.any(energy_db > later.level_db + _WELL_CLEAR_DB)
    return later if under_bursts else floor


def _is_lower(floor: Floor, scale: int, longer: Floor, longer_scale: int) -> bool:
    """Whether a shorter scale's `floor` shows that the `longer` one holds a signal."""
    members, count = floor.members, floor.members.sum()
    if np.sum(members[1:] & members[:-1]) < _IN_RUNS * count:
        needed_db = _LONE_DB
    elif longer.members.sum() < min(_FEW_WINDOWS, count * scale / longer_scale / 2):
        needed_db = 0
    else:
        needed_db = _BASE_DB if members.mean() > _MOST_WINDOWS else _GAPS_DB
    return longer.level_db - floor.level_db > needed_db


def _down_to_gaps(power: Real, scale: int, floor: Floor) -> tuple[int, Floor]:
    """Return `floor` if it is steady within its windows, and else the level that it dips to.

    A cell that sends in every window is as steady as noise from one window to the next.
    """
    inside = np.zeros(len(power), bool)
    inside[: scale * len(floor.members)] = np.repeat(floor.members, scale)
    power = np.where(inside[:, None], power, np.nan)
    blocks_db = _energy_db(power, 1)
    block_jitter_db = jitter_db(blocks_db)
    dips_db = {}
    size = _SCALE_STEP
    while size < scale:
        levels_db = np.median(blocks_db[: len(power) - len(power) % size].reshape(-1, size), axis=1)
        whole = np.isfinite(levels_db)
        if whole.sum() >= _FEWEST_WINDOWS:
            chance_db = _DIP_DEVIATIONS * _MEDIAN_WIDENING * block_jitter_db / np.sqrt(size)
            low_db = np.quantile(levels_db[whole], _DIP_SHARE)
            dips_db[size] = Floor.of(levels_db, whole).level_db - low_db - chance_db
        size *= _SCALE_STEP
    deepest_db = max(dips_db.values(), default=0.0)
    if deepest_db < _DIP_DB:
        return scale, floor
    size = max(size for size, dip_db in dips_db.items() if dip_db > deepest_db - _SAME_DIP_DB)
    energy_db = _energy_db(power, size)
    top_db = np.nanquantile(energy_db, _GAP_SHARE) + block_jitter_db / np.sqrt(size)
    return size, Floor.of(energy_db, energy_db <= top_db)


def _coarse_floor(power: Real, scale: int) -> tuple[int, Floor]:
    """Return the floor of noise under one converter step, which scatters far more than white."""
    energy_db = _energy_db(power, scale)
    floor = lowest_cluster(energy_db, max(_white_spread_db(power, scale), jitter_db(energy_db)))
    if floor is None:
        raise NoFloorError(
            f"{_UNSTEADY}, and it is under one step of the converter (raise the gain)"
        )
    return scale, floor


def _check_coherence(floor: Floor, energy_db: Real, coherence: float, quiet: bool) -> None:
    above_db = energy_db[energy_db > floor.level_db + _OVER_FLOOR_DB] - floor.level_db
    signals_clear = len(above_db) > 0 and np.median(above_db) > _WELL_CLEAR_DB
    if coherence > (_SHARED_COHERENCE if quiet or signals_clear else _COHERENCE):
        raise NoFloorError(
            f"even its quietest part is a signal, by the channels' coherence of {coherence:.2f}"
        )


def _check_dc(means: Complex, about_means: Real, dc: Complex) -> None:
    """Refuse a DC offset that is only one phase of a slow carrier. Arrays are ``(windows, K)``."""
    usable = np.all(np.isfinite(about_means) & (about_means > 0), axis=1)
    if not usable.any():
        return
    means, about_means = means[usable], about_means[usable]
    lowest = np.quantile(about_means, _DIP_SHARE, axis=0)
    calm = np.mean(about_means / lowest, axis=1) < _CALM
    away = np.mean(np.abs(means[calm] - dc) ** 2 / lowest, axis=1) > _DC_WANDER
    if np.mean(np.abs(dc) ** 2 / lowest) > 1 and away.sum() > _OTHER_LEVEL_SHARE * len(away):
        raise NoFloorError("a carrier near the centre frequency is on throughout")


def _check_samples(
    parts: list[Complex64], dc: Complex, scale: int, noise_steps: float, quiet: bool
) -> Real | None:
    """Put the floor's ``(n, K)`` samples to the tests of `trust`, and return their spectrum."""
    # Each part about its own mean, since the DC offset may drift.
    centred = np.concatenate([part - part.mean(axis=0) for part in parts])
    spectra, segments = trust.steady_spectra(centred)
    if noise_steps > _FEW_STEPS:
        # About one mean, so that a carrier which hardly turns within a part still counts.
        about_dc = np.concatenate(parts) - dc.astype(np.complex64)
        trust.check_fourth_moment(about_dc, float(np.mean(spectra**2)), BLOCK * scale)
    for spectrum in spectra:
        coarse = noise_steps < _UNDER_ONE_STEP
        trust.check_spectrum(spectrum, segments, vouched=quiet, coarse=coarse)
    trust.check_echo(centred[:, 0])
    return trust.stored_spectrum(spectra, segments)


def _remark_on_level(floor: Floor, energy_db: Real, white_spread_db: float, antennas: int) -> None:
    """Warn where the capture alone cannot show that the floor is the noise."""
    members, usable = floor.members, np.isfinite(energy_db)
    over = energy_db > floor.level_db + _OVER_FLOOR_DB
    if antennas == 1 and np.mean(members[usable]) > _FLAT_SHARE and not over.any():
        _log.warning(
            "The level is flat throughout, at %.1f dBFS, and is taken as noise. A constant signal "
            "cannot be told from noise: if one may be present, set "
            "sensing.noise_dbfs or sensing.calibration.",
            floor.level_db,
        )
    first, last = np.flatnonzero(members)[[0, -1]]
    if over[first : last + 1].mean() > _OTHER_LEVEL_SHARE:  # the floor comes back between bursts
        return
    other = lowest_cluster(np.where(over, energy_db, np.nan), white_spread_db)
    if other is not None and other.members.mean() > _OTHER_LEVEL_SHARE:
        _log.warning(
            "One stretch at %.1f dBFS is taken as the noise, so the steady level of %.1f dBFS in "
            "most of the capture is busy. If the gain changed and that level is the noise, set "
            "sensing.noise_dbfs=%.1f.",
            floor.level_db, other.level_db, other.level_db,
        )  # fmt: skip


def _spread(energy: Real, scale: int, antennas: int) -> tuple[float, float]:
    """Fit colour and wander to the variance of block energies and of window energies."""
    energy = energy / energy.mean()
    windows = energy.reshape(-1, scale).mean(axis=1)
    white = 1 / (BLOCK * antennas)
    short, long = energy.var(), windows.var()
    if len(windows) < _FEWEST_FOR_WANDER or scale == 1:
        colour, wander = short / white, 0.0
    else:
        colour = (short - long) / (white * (1 - 1 / scale))
        explained = max(colour, 1) * white / scale
        # Only what chance does not explain: a false wander would put a floor under long windows.
        chance = 1 + _WANDER_DEVIATIONS * np.sqrt(2 / len(windows))
        wander = long - explained if long > explained * chance else 0.0
        if long * chance < explained:  # periodic impulses even out faster than random ones
            colour = long * scale / white
    return float(max(colour, 1.0)), float(wander)
