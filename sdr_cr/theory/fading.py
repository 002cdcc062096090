"""The distribution of ``|h|^2`` for ``h ~ CN(0, R)``."""

import numpy as np
from numpy.typing import ArrayLike

from sdr_cr.arrays import Real
from sdr_cr.theory.log_table import LogTable

_POINTS = 240
# From four neighbouring values to sixteen points between the middle two.
_CUBIC = np.linalg.solve(np.vander([-1, 0, 1, 2]).T, np.vander(np.arange(16) / 16, 4).T)


def gain_cdf(eigenvalues: ArrayLike, gains: ArrayLike) -> Real:
    """Return ``P(|h|^2 < gain)`` for each of the ``(n,)`` gains, given the eigenvalues of R.

    ``|h|^2`` is the time that a Markov chain takes to pass one exponential stage per eigenvalue.
    Its transition matrix is found by scaling and squaring with non-negative terms only, so equal
    eigenvalues and tiny probabilities are safe, as they are not in the usual partial fractions.
    """
    means = np.asarray(eigenvalues, np.float64)
    rates = 1 / means[means > 1e-7 * means.max()]  # dropping a stage can only raise the result
    # Beyond this the result is 1 to rounding, and more squarings would only add error.
    gains = np.minimum(np.atleast_1d(gains), (40 + 3 * len(rates)) * means.max())
    fastest = rates.max()
    squarings = np.ceil(np.log2(np.maximum(4 * fastest * gains, 1)))
    steps = fastest * gains / 2**squarings  # in mean times of the fastest stage: a quarter at most
    shifted = (np.diag(np.append(fastest - rates, fastest)) + np.diag(rates, 1)) / fastest
    terms = [np.eye(len(shifted))]
    for order in range(1, len(rates) + 12):
        terms.append(terms[-1] @ shifted / order)
    factors = np.vander(steps, len(terms), increasing=True) * np.exp(-steps)[:, None]
    transition = np.tensordot(factors, terms, axes=1)
    for done in range(int(squarings.max())):
        part = transition[longer := squarings > done]
        transition[longer] = part @ part
    return np.asarray(np.minimum(transition[:, 0, -1], 1), np.float64)


class Fade:
    """The primary's SNR summed over the sensing antennas, as a table."""

    def __init__(self, eigenvalues: tuple[float, ...], *, rayleigh: bool) -> None:
        total = sum(eigenvalues)
        self.fixed_gain = None if rayleigh else total
        self.highest_gain = total + 25 * max(eigenvalues) if rayleigh else total
        # Worked out at a few points, and filled in by cubics so that lookups can be linear.
        ends = np.log(1e-6 * total), np.log(self.highest_gain)
        coarse, step = np.linspace(*ends, _POINTS, retstep=True)
        padded = np.concatenate([[ends[0] - step], coarse, [ends[1] + step]])
        logs = np.log(np.maximum(gain_cdf(eigenvalues, np.exp(padded)), 1e-300))
        fine = np.lib.stride_tricks.sliding_window_view(logs, 4) @ _CUBIC
        log_chances = np.minimum(np.maximum.accumulate(fine.ravel()), 0)
        # The chance that the Rayleigh-faded gain is under a given one.
        self.cdf = LogTable(np.linspace(*ends, fine.size, endpoint=False), log_chances)

    def quantile(self, chances: Real) -> Real:
        """Return the gains that the fade stays under with these `chances`."""
        if self.fixed_gain is not None:
            return np.full_like(chances, self.fixed_gain)
        return np.exp(np.interp(np.log(chances), self.cdf.log_y, self.cdf.log_x))
