"""The false alarms and misses of any statistic, by Monte Carlo on simulated windows.

The primary is a white Gaussian signal from one direction. Misses come from its deep fades, so the
fades are drawn by importance sampling. What is returned for a miss is an upper confidence bound:
the plan's powers rest on it. A window on which the statistic fails counts as an error either way.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from sdr_cr.arrays import Complex, Complex64, Real
from sdr_cr.errors import InputError
from sdr_cr.theory.detection import SensingModel

_NOISE_DRAWS = 600  # false alarms cost only rate, so one in this many is fine enough
_PRIMARY_DRAWS = 1000  # at each end of the noise's uncertainty
# Longer windows get fewer draws, and so a wider bound, to keep a start-up to seconds.
_FULL_EFFORT_VALUES, _LEAST_EFFORT = 8192, 0.1
_LONGEST_PLANNED = 8192  # samples; the plan tries the powers of two up to this
_MOST_VALUES = 1 << 21  # in a pinned window, over all antennas: about half a minute's simulation
_DEVIATIONS = 2.0  # of the estimate, added to a miss: one-sided confidence of 97.7 %
_FADE_DEPTHS = 6  # the scales to which the half of the draws that looks for fades is shrunk
_HOPELESS_SNR = 0.003  # the deepest of them: no detector finds a primary there


class _Misses(NamedTuple):
    """Statistics with a primary, rising, and the bound on a miss under and after each."""

    statistics: Real  # (n,)
    bounds: Real  # (n + 1,)

    def at(self, threshold: Real) -> Real:
        return self.bounds[np.searchsorted(self.statistics, threshold, "right")]

    def threshold_for(self, miss: float) -> float:
        """Return the highest threshold whose bound is within `miss`, or one under all."""
        allowed = int(np.searchsorted(self.bounds, miss, "right")) - 1
        first_excluded = self.statistics[min(max(allowed, 0), len(self.statistics) - 1)]
        return float(np.nextafter(first_excluded, -np.inf))


class _Trials(NamedTuple):
    noise: Real  # the statistics of noise alone, rising; infinite where it failed
    primary: list[_Misses]


class SimulatedErrors:
    """An `ErrorModel`. Each window length is simulated when it is first asked for."""

    fewest_samples = 2

    def __init__(self, statistic: Callable[[Complex64], float], model: SensingModel) -> None:
        self._statistic, self._model = statistic, model
        self._trials: dict[int, _Trials] = {}

    def known_windows(self, samples: Real) -> Real:
        return np.asarray(np.minimum(2 ** np.floor(np.log2(samples)), _LONGEST_PLANNED))

    def threshold(self, samples: Real, false_alarm: Real) -> Real:
        return np.array([_upper_quantile(x.noise, false_alarm) for x in self._each(samples)])

    def threshold_for_miss(self, samples: Real, miss: float) -> Real:
        limits = [[min(y.threshold_for(miss) for y in x.primary)] for x in self._each(samples)]
        return np.nan_to_num(limits)

    def false_alarm(self, samples: Real, threshold: Real) -> Real:
        rows = zip(self._each(samples), threshold, strict=True)
        return np.array([1 - np.searchsorted(x.noise, t, "right") / len(x.noise) for x, t in rows])

    def miss(self, samples: Real, threshold: Real) -> Real:
        rows = zip(self._each(samples), threshold, strict=True)
        return np.array([np.max([y.at(t) for y in x.primary], axis=0) for x, t in rows])

    def _each(self, samples: Real) -> list[_Trials]:
        counts = [int(count) for count in samples.ravel()]
        for count in counts:
            if count not in self._trials:
                self._trials[count] = self._simulate(count)
        return [self._trials[count] for count in counts]

    def _simulate(self, samples: int) -> _Trials:
        model = self._model
        values = samples * model.antennas
        if values > _MOST_VALUES:
            raise InputError(
                f"A window of {samples:,} samples is too long to simulate your detector on. Keep "
                f"it under {_MOST_VALUES // model.antennas:,}, by sensing.duration_s or, when "
                "listening, frame.duration_s."
            )
        effort = max(min(_FULL_EFFORT_VALUES / values, 1), _LEAST_EFFORT)
        random = np.random.Generator(np.random.SFC64(samples))

        def statistics(channels: Complex, noise_power: float, failed: float) -> Real:
            windows = (_window(random, samples, h, noise_power, model) for h in channels)
            return np.nan_to_num([self._statistic(x) for x in windows], nan=failed)

        absent = np.zeros((round(effort * _NOISE_DRAWS), model.antennas), np.complex128)
        primary = []
        for noise_power in sorted({1 / model.uncertainty, model.uncertainty}):
            channels, weights = _fades(random, round(effort * _PRIMARY_DRAWS), model)
            found = statistics(channels / math.sqrt(model.rise), noise_power / model.rise, -np.inf)
            primary.append(_miss_bounds(found, weights))
        return _Trials(np.sort(statistics(absent, model.uncertainty, np.inf)), primary)


def _gaussian(random: np.random.Generator, power: float, *shape: int) -> Complex64:
    pairs = random.standard_normal((*shape, 2), np.float32) * np.float32(math.sqrt(power / 2))
    return pairs.view(np.complex64)[..., 0]


def _window(
    random: np.random.Generator, samples: int, channel: Complex, power: float, model: SensingModel
) -> Complex64:
    """Return ``(samples, K)`` of a primary through `channel`, in noise of this mean `power`."""
    if model.wander:
        power *= random.gamma(1 / model.wander, model.wander)
    x = _gaussian(random, power, samples, model.antennas)
    if model.colour > 1:
        # First-order autoregressive noise, whose colour is (1 + pole^2) / (1 - pole^2).
        pole = math.sqrt((model.colour - 1) / (model.colour + 1))
        response = 1 / np.abs(1 - pole * np.exp(2j * np.pi * np.fft.fftfreq(samples)))
        response /= math.sqrt(np.mean(response**2))
        x = np.fft.ifft(np.fft.fft(x, axis=0) * response[:, None], axis=0).astype(np.complex64)
    if channel.any():
        x += _gaussian(random, 1, samples, 1) * channel.astype(np.complex64)
    return x


def _fades(random: np.random.Generator, count: int, model: SensingModel) -> tuple[Complex, Real]:
    """Return ``(count, K)`` channels of the primary, and their weights, which add up to 1."""
    gains = np.array(model.snr_eigenvalues)
    vectors = np.eye(len(gains)) if model.snr_eigenvectors is None else model.snr_eigenvectors
    white = _gaussian(random, 1, count, len(gains)).astype(np.complex128)
    if not model.rayleigh:
        channels = (white * np.sqrt(gains)) @ vectors.T
        channels *= math.sqrt(gains.sum()) / np.linalg.norm(channels, axis=1, keepdims=True)
        return channels, np.full(count, 1 / count)
    depths = np.geomspace(1, min(_HOPELESS_SNR / gains.sum(), 0.1), _FADE_DEPTHS + 1)[1:]
    scales = np.resize(np.append(np.ones(_FADE_DEPTHS), depths), count)
    white *= np.sqrt(scales)[:, None]
    energy = np.sum(np.abs(white) ** 2, axis=1)
    log_mixture = special.logsumexp(-len(gains) * np.log(scales) - energy[:, None] / scales, axis=1)
    weights = special.softmax(-energy - log_mixture)
    return (white * np.sqrt(gains)) @ vectors.T, weights


def _miss_bounds(statistics: Real, weights: Real) -> _Misses:
    order = statistics.argsort()
    ordered = np.append(0.0, weights[order])
    # The last term is for what no draw happened to show: as much as one typical draw.
    bounds = ordered.cumsum() + _DEVIATIONS * np.sqrt((ordered**2).cumsum()) + weights.max()
    return _Misses(statistics[order], np.minimum(bounds, 1))


def _upper_quantile(ordered: Real, chances: Real) -> Real:
    """Return what rising draws exceed with these chances. Past the last, the tail is Gaussian."""
    valid = ordered[np.abs(ordered) < np.finfo(float).max]
    if not len(valid):
        return np.zeros(len(chances))
    beyond = np.maximum(special.ndtri(1 / len(valid)) - special.ndtri(chances), 0)
    return np.asarray(np.quantile(valid, 1 - chances, method="higher") + beyond * valid.std())
