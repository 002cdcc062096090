"""A noise reference from samples that may hold signals too.

The floor is the lowest steady level. It is sought at the scale of the sensing window and at
shorter ones, since a band can be busy in every window and still have quiet gaps.
"""

import logging
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from sdr_cr.arrays import Complex, Complex64, Real, Samples, to_complex64
from sdr_cr.dsp.floor import Floor, drift_db, lowest_cluster
from sdr_cr.dsp.noise import NoiseReference, whitener

_BLOCK = 32  # samples: the finest scale
_LONGEST_SCALE = 512  # blocks
_STRETCH = 16384  # samples read at a time
SURVEY_VALUES = 1 << 22  # samples times channels that are looked at, spread over the capture
_DB_PER_NEPER = 10 / np.log(10)

_log = logging.getLogger(__name__)
Mask = NDArray[np.bool_]


class NoFloorError(Exception):
    """The samples hold nothing that can be trusted as noise. The message says why."""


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
    if len(span) < 4 * _BLOCK:
        raise NoFloorError(f"{len(span)} samples are too few to measure noise on")
    channels = peek(span.start, 1).shape[1]
    total = min(len(span), SURVEY_VALUES // channels) // _BLOCK
    scale = int(np.clip(min((window or 1024) // _BLOCK, total // 16), 1, _LONGEST_SCALE))
    blocks = _Blocks(peek, span, total, scale, list(sensed))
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


class _Blocks:
    """Passes over the surveyed samples, a stretch at a time, as ``(blocks, _BLOCK, M)``."""

    def __init__(
        self,
        peek: Callable[[int, int], Samples],
        span: range,
        total: int,
        scale: int,
        sensed: list[int],
    ) -> None:
        self._peek, self._sensed = peek, sensed
        total -= total % scale
        each = _STRETCH // _BLOCK // scale * scale
        self._slices = [slice(k, min(k + each, total)) for k in range(0, total, each)]
        skipped = (len(span) // _BLOCK - total) // scale // max(1, len(self._slices) - 1) * scale
        self._starts = [
            span.start + (part.start + index * skipped) * _BLOCK
            for index, part in enumerate(self._slices)
        ]

    def _stretches(self) -> Iterator[tuple[slice, Complex64]]:
        for part, start in zip(self._slices, self._starts, strict=True):
            samples = to_complex64(self._peek(start, (part.stop - part.start) * _BLOCK))
            yield part, samples.reshape(part.stop - part.start, _BLOCK, -1)

    def powers(self) -> tuple[Real, Complex]:
        """Return each block's ``(blocks, K)`` power about a first guess at the DC, and that DC."""
        found = []
        for _, x in self._stretches():
            mean = np.einsum("btm->bm", x) / _BLOCK
            ac = _power(x - mean[:, None])[:, self._sensed]
            repeats = np.mean(x[:, 1:, self._sensed[0]] == x[:, :-1, self._sensed[0]], axis=1)
            found.append((mean, ac, repeats))
        mean, ac, repeats = (np.concatenate(parts) for parts in zip(*found, strict=True))
        self._means = mean
        finite = np.isfinite(mean).all(axis=1) & np.isfinite(ac).all(axis=1)
        alive = ac > 1e-10 * np.abs(mean[:, self._sensed]) ** 2
        usable = finite & alive.all(axis=1)
        if not usable.any():
            dead = [
                c for c, lives in zip(self._sensed, alive.any(axis=0), strict=True) if not lives
            ]
            raise NoFloorError(
                f"channel {', '.join(map(str, dead))} is dead (leave it out of sensing.antennas)"
                if 0 < len(dead) < len(self._sensed)
                else "the samples are all zeros, constant or not finite"
            )
        if np.sum(usable & (repeats > 0.3)) > max(20, len(usable) // 100):
            usable = finite  # noise under one LSB: flat blocks are part of it
        else:  # a dropout: the blocks at its edges are part zeros
            usable &= np.append(usable[1:], True) & np.insert(usable[:-1], 0, True)
        if not usable.any():
            raise NoFloorError("the samples are broken up by zeros or NaN")
        order = np.where(usable, ac.sum(axis=1), np.inf).argsort(kind="stable")
        calm = mean[order[: max(1, usable.sum() // 10)]]
        dc = np.median(calm.real, axis=0) + 1j * np.median(calm.imag, axis=0)
        power = ac + np.abs(mean - dc)[:, self._sensed] ** 2
        return np.where(usable[:, None], power, np.nan).astype(np.float64), dc.astype(np.complex128)

    def covariance(self, chosen: Mask, dc: Complex, trend: Real) -> tuple[Complex, Complex]:
        """Return the chosen blocks' covariance at the trend's lowest level, and their mean."""
        scatter, total = np.zeros((len(dc), len(dc)), np.complex128), np.zeros_like(dc)
        for part, x in self._stretches():
            rows = (x[chosen[part]] - dc).reshape(-1, len(dc))
            total += rows.sum(axis=0)
            scatter += rows.T @ rows.conj()
        count = _BLOCK * chosen.sum()
        mean = total / count
        return (scatter / count - np.outer(mean, mean.conj())) / trend[chosen].mean(), dc + mean

    def first_dc(self, chosen: Mask) -> Complex:
        """Return the DC where the samples start, which is where a run will need it."""
        return np.asarray(self._means[chosen][:_LONGEST_SCALE].mean(axis=0), np.complex128)

    def whitened(self, chosen: Mask, dc: Complex, covariance: Complex) -> tuple[Real, float]:
        """Return the chosen blocks' whitened energies, and how alike their channels are, 0 to 1."""
        sensed, size = self._sensed, len(self._sensed)
        own = covariance[np.ix_(sensed, sensed)]
        white = whitener(own).T.astype(np.complex64)
        deviations = np.sqrt(own.diagonal().real)
        energies, alike = [], []
        for part, x in self._stretches():
            rows = (x[chosen[part]] - dc.astype(np.complex64))[..., sensed]
            energies.append(_power((rows.reshape(-1, size) @ white).reshape(rows.shape)).mean(1))
            # Block by block, since a fading signal averages out of the whole covariance.
            alike.append(_likeness(rows[::16] / deviations.astype(np.float32)))
        # Each pair of channels at its own best lag, since channels may be a sample or two apart.
        by_pair = np.concatenate(alike).mean(axis=0).max(axis=0)
        pairs = np.maximum(by_pair, by_pair.T)[np.triu_indices(size, 1)]
        coherence = np.sqrt(max(pairs.mean() - 1 / _BLOCK, 0)) if size > 1 else 0
        return np.concatenate(energies).astype(np.float64), float(coherence)


def _likeness(x: Samples) -> Real:
    """Return squared correlation coefficients ``(blocks, lags, K, K)`` at lags 0, 1 and 2."""
    unit = x / (np.linalg.norm(x, axis=1, keepdims=True) + 1e-30)
    lagged = [unit[:, lag:].transpose(0, 2, 1) @ unit[:, : _BLOCK - lag].conj() for lag in range(3)]
    return np.asarray(np.abs(np.stack(lagged, axis=1)) ** 2, np.float64)


def _power(x: Complex64) -> NDArray[np.float32]:
    """From ``(blocks, _BLOCK, M)`` to ``(blocks, M)``."""
    return np.asarray(np.einsum("btm->bm", x.real**2 + x.imag**2) / _BLOCK, np.float32)


def _energy_db(power: Real, scale: int) -> Real:
    """Mean over channels of the level in dB, so that no loud channel drowns the others."""
    windows = power[: len(power) - len(power) % scale].reshape(-1, scale, power.shape[1])
    mean = windows.mean(axis=1)
    return np.asarray(10 * np.log10(np.where(mean > 0, mean, np.nan)).mean(axis=1))


def _find_floor(power: Real, longest: int) -> tuple[int, Floor]:
    """Return the floor and its scale in blocks: the longest, unless a shorter finds quiet gaps."""
    best: tuple[int, Floor] | None = None
    for scale in sorted({max(1, longest >> shift) for shift in range(0, 12, 2)}, reverse=True):
        white_spread_db = _DB_PER_NEPER / np.sqrt(_BLOCK * scale * power.shape[1])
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
    white = 1 / (_BLOCK * antennas)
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
