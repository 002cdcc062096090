"""The two channels to the primary's receiver: h from its own transmitter, and g from ours.

That receiver combines its antennas by maximum ratio, with ``v = h / |h|``. So its SINR at the power
scale p is ``|h|^2 / (1 + p |v^H g|^2)``. All levels are over one antenna's noise.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from sdr_cr.arrays import Complex, Complex64, Indices, Real
from sdr_cr.theory.draws import matrix_root

_TINY = 1e-30


class Levels(NamedTuple):
    """One value for each draw, with the secondary at its peak power."""

    signal: Real  # |h|^2
    leak: Real  # |v^H g|^2
    heard: Real  # |g|^2 at one antenna, the one that hears the secondary best on average

    @classmethod
    def of(cls, own: Complex, ours: Complex, antenna: int) -> Self:
        """Return those of ``(draws, M)`` channels h and g."""
        signal = np.maximum(np.einsum("dm,dm->d", own.conj(), own).real, _TINY)
        leak = np.abs(np.einsum("dm,dm->d", own.conj(), ours)) ** 2 / signal
        return cls(signal, leak, np.abs(ours[:, antenna]) ** 2)

    def times(self, own: Real | float, ours: Real | float) -> Self:
        return type(self)(self.signal * own, self.leak * ours, self.heard * ours)

    def rows(self, index: np.typing.ArrayLike) -> Self:
        """Return the draws with these numbers, counting round again past the last."""
        wrapped = np.asarray(index) % len(self.signal)
        return type(self)(*(each[wrapped] for each in self))


@dataclass(frozen=True, eq=False)
class Channel:
    """Each is ``sqrt(K / (K + 1)) a + sqrt(1 / (K + 1)) CN(0, R)``, times its own shadowing.

    The lines of sight ``a = sqrt(diag R)`` have one direction, which is the worst case. Both R are
    ``(M, M)`` and include their levels. `measured` draws take the place of all but the shadowing.
    """

    r_pp: Complex
    r_sp: Complex
    k_factor: float = 0.0  # 0 is Rayleigh fading, and infinity is none
    shadowing_db: float = 0.0  # the deviation of each of the two levels
    measured: Levels | None = None

    @classmethod
    def of_rows(cls, own: Complex, ours: Complex, shadowing_db: float = 0.0) -> Self:
        """Return the channel that is one of these ``(draws, M)`` rows of h and g."""
        r_pp, r_sp = (each.T @ each.conj() / len(each) for each in (own, ours))
        drawn = cls(r_pp, r_sp, shadowing_db=shadowing_db)
        return replace(drawn, measured=Levels.of(own, ours, drawn.best_antenna))

    @property
    def is_rayleigh(self) -> bool:
        return self.k_factor == 0 and self.shadowing_db == 0 and self.measured is None

    @property
    def fades(self) -> bool:
        """Whether it takes a draw for each antenna."""
        return self.measured is None and self.k_factor < math.inf

    @property
    def best_antenna(self) -> int:
        return int(self.r_sp.diagonal().real.argmax())

    def times(self, own: float, ours: float) -> Self:
        """Return the same with the two mean levels multiplied by these."""
        measured = self.measured and self.measured.times(own, ours)
        return replace(self, r_pp=own * self.r_pp, r_sp=ours * self.r_sp, measured=measured)

    def levels(self, index: Indices, uniform: Iterator[Real]) -> Levels:
        """Return a draw for each `index`. Each item of `uniform` has as many values in (0, 1)."""
        shadows = [
            np.exp(math.log(10) / 10 * self.shadowing_db * special.ndtri(next(uniform)))
            for _ in range(2 if self.shadowing_db else 0)
        ]
        if self.fades:
            levels = self._faded(uniform)
        else:
            own, ours = (np.sqrt(x.diagonal())[None] for x in (self.r_pp, self.r_sp))
            levels = (self.measured or Levels.of(own, ours, self.best_antenna)).rows(index)
        return levels.times(*shadows) if shadows else levels

    def _faded(self, uniform: Iterator[Real]) -> Levels:
        """Given h, g's two levels are those of a pair of Gaussians. So g takes just two draws."""
        scattered, best = 1 / (1 + self.k_factor), self.best_antenna
        own_sight, our_sight = (
            np.sqrt((1 - scattered) * x.diagonal().real).astype(np.float32)
            for x in (self.r_pp, self.r_sp)
        )
        white = _gaussians(uniform, len(own_sight) + 2)
        own = (math.sqrt(scattered) * matrix_root(self.r_pp)).astype(np.complex64) @ white[2:]
        own += own_sight[:, None]
        spread = (scattered * self.r_sp).astype(np.complex64) @ own
        at_best = math.sqrt(scattered * self.r_sp[best, best].real)
        shared = spread[best] / at_best
        rest = np.maximum((own.conj() * spread).real.sum(axis=0) - np.abs(shared) ** 2, 0)
        leak = (our_sight @ own).conj() + shared.conj() * white[0] + np.sqrt(rest) * white[1]
        signal = np.maximum((own.real**2 + own.imag**2).sum(axis=0), _TINY)
        heard = our_sight[best] + at_best * white[0]
        return Levels(signal, (np.abs(leak) / np.sqrt(signal)) ** 2, np.abs(heard) ** 2)


def _gaussians(uniform: Iterator[Real], count: int) -> Complex64:
    """Return ``(count, draws)`` values of CN(0, 1)."""
    pairs = [(next(uniform), next(uniform)) for _ in range(count)]
    white = np.empty((count, len(pairs[0][0])), np.complex64)
    for row, (size, turn) in zip(white, pairs, strict=True):
        radius, angle = np.sqrt(-np.log(size)), 2 * math.pi * turn
        row.real, row.imag = radius * np.cos(angle), radius * np.sin(angle)
    return white
