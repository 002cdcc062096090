"""Statistics of short blocks of samples, gathered in bounded memory for the noise survey."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from sdr_cr.arrays import Complex, Complex64, Real, Samples, to_complex64
from sdr_cr.noise.reference import whitener

BLOCK = 32  # samples: the finest scale
_STRETCH = 16384  # samples read at a time
LONGEST_SCALE = _STRETCH // BLOCK
_ROUNDING_SHARE = 1e-10  # a block that varies by less than this share of its power is a constant
# Noise of about half a converter's step repeats this share of its samples. If over 1 % of the
# blocks do, and more than a few dropouts' edges explain, then flat blocks are part of the noise.
_REPEATS, _REPEATING_ONE_IN, _FEWEST_REPEATING = 0.3, 100, 20
_CALM_ONE_IN = 10  # the DC and the noise's size are first guessed from this share of the blocks
_LIKENESS_ONE_IN = 16  # blocks whose coherence is measured, which is plenty for a mean
_LAGS = 3  # channels may be up to two samples apart
_KEPT_VALUES = 1 << 18  # samples times channels that are tested for being noise

Mask = NDArray[np.bool_]


class NoFloorError(Exception):
    """The samples hold nothing that can be trusted as noise. The message says why."""


class Stretches:
    """Passes over the surveyed samples, a stretch at a time, as ``(blocks, BLOCK, M)``."""

    def __init__(
        self,
        peek: Callable[[int, int], Samples],
        span: range,
        total: int,
        scale: int,
        sensed: list[int],
    ) -> None:
        self._peek, self._sensed = peek, sensed
        # `powers` sets these: the converter's step, and the deviation of a calm I or Q in steps.
        self.step, self.noise_steps = 0.0, np.inf
        total -= total % scale
        each = _STRETCH // BLOCK // scale * scale
        self._slices = [slice(k, min(k + each, total)) for k in range(0, total, each)]
        skipped = (len(span) // BLOCK - total) // scale // max(1, len(self._slices) - 1) * scale
        self._starts = [
            span.start + (part.start + index * skipped) * BLOCK
            for index, part in enumerate(self._slices)
        ]

    def _stretches(self, only: list[int] | None = None) -> Iterator[tuple[slice, Complex64]]:
        for index in only or range(len(self._slices)):
            part, start = self._slices[index], self._starts[index]
            samples = to_complex64(self._peek(start, (part.stop - part.start) * BLOCK))
            yield part, samples.reshape(part.stop - part.start, BLOCK, -1)

    def powers(self) -> tuple[Real, Complex]:
        """Return each block's ``(blocks, K)`` power about a first guess at the DC, and that DC."""
        found, step = [], np.inf
        for _, x in self._stretches():
            mean = np.einsum("btm->bm", x) / BLOCK
            ac = _power(x - mean[:, None])[:, self._sensed]
            repeats = np.mean(x[:, 1:, self._sensed[0]] == x[:, :-1, self._sensed[0]], axis=1)
            found.append((mean, ac, repeats))
            changes = np.abs(np.diff(x[..., self._sensed[0]].real))
            step = min(step, changes.min(initial=np.inf, where=changes > 0))
        mean, ac, repeats = (np.concatenate(parts) for parts in zip(*found, strict=True))
        self._means, self._about_means = mean, ac
        finite = np.isfinite(mean).all(axis=1) & np.isfinite(ac).all(axis=1)
        alive = ac > _ROUNDING_SHARE * np.abs(mean[:, self._sensed]) ** 2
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
        calm_power = np.quantile(ac[usable, 0], 1 / _CALM_ONE_IN)
        self.step, self.noise_steps = float(step), float(np.sqrt(calm_power / 2) / step)
        repeating = np.sum(usable & (repeats > _REPEATS))
        if repeating > max(_FEWEST_REPEATING, len(usable) // _REPEATING_ONE_IN):
            usable = finite  # noise under one LSB: flat blocks are part of it
        else:  # a dropout: the blocks at its edges are part zeros
            usable &= np.append(usable[1:], True) & np.insert(usable[:-1], 0, True)
        if not usable.any():
            raise NoFloorError("the samples are broken up by zeros or NaN")
        order = np.where(usable, ac.sum(axis=1), np.inf).argsort(kind="stable")
        calm = mean[order[: max(1, usable.sum() // _CALM_ONE_IN)]]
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
        count = BLOCK * chosen.sum()
        mean = total / count
        return (scatter / count - np.outer(mean, mean.conj())) / trend[chosen].mean(), dc + mean

    def sample(self, chosen: Mask) -> list[Complex64]:
        """Return a bounded share of the chosen samples, as ``(n, K)`` from some stretches."""
        holding = [index for index, part in enumerate(self._slices) if chosen[part].any()]
        one_in = -(-int(chosen.sum()) * BLOCK * len(self._sensed) // _KEPT_VALUES)
        # Not evenly spaced, which could keep in step with periodic bursts.
        count = -(-len(holding) // one_in)
        drawn = sorted(np.random.default_rng(0).choice(holding, count, replace=False).tolist())
        return [
            np.ascontiguousarray(x[chosen[part]][..., self._sensed]).reshape(-1, len(self._sensed))
            for part, x in self._stretches(drawn)
        ]

    def window_means(self, scale: int) -> tuple[Complex, Real]:
        """Return the ``(windows, K)`` means of `scale` blocks, and the powers about those means."""
        shape = -1, scale, len(self._sensed)
        count = len(self._means) - len(self._means) % scale
        means = self._means[:count, self._sensed].astype(np.complex128).reshape(shape)
        about = self._about_means[:count].reshape(shape).mean(axis=1) + means.var(axis=1)
        return means.mean(axis=1), about

    def first_dc(self, chosen: Mask) -> Complex:
        """Return the DC where the samples start, which is where a run will need it."""
        return np.asarray(self._means[chosen][:LONGEST_SCALE].mean(axis=0), np.complex128)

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
            alike.append(_likeness(rows[::_LIKENESS_ONE_IN] / deviations.astype(np.float32)))
        # Each pair of channels at its own best lag, since channels may be a sample or two apart.
        by_pair = np.concatenate(alike).mean(axis=0).max(axis=0)
        pairs = np.maximum(by_pair, by_pair.T)[np.triu_indices(size, 1)]
        coherence = np.sqrt(max(pairs.mean() - 1 / BLOCK, 0)) if size > 1 else 0
        return np.concatenate(energies).astype(np.float64), float(coherence)


def _likeness(x: Samples) -> Real:
    """Return squared correlation coefficients ``(blocks, lags, K, K)`` at lags 0, 1 and 2."""
    unit = x / (np.linalg.norm(x, axis=1, keepdims=True) + 1e-30)
    lagged = [
        unit[:, lag:].transpose(0, 2, 1) @ unit[:, : BLOCK - lag].conj() for lag in range(_LAGS)
    ]
    return np.asarray(np.abs(np.stack(lagged, axis=1)) ** 2, np.float64)


def _power(x: Complex64) -> NDArray[np.float32]:
    """From ``(blocks, BLOCK, M)`` to ``(blocks, M)``."""
    return np.asarray(np.einsum("btm->bm", x.real**2 + x.imag**2) / BLOCK, np.float32)
