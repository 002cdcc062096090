"""Signals of unit power, as ``(n,)``, with frequencies in cycles a sample."""

import numpy as np
from scipy import signal

from tests.support import gaussian


def carrier(n, frequency, phase=0.0):
    return np.exp(2j * np.pi * frequency * np.arange(n) + 1j * phase)


def fm(rng, n, frequency=0.0, deviation=0.01):
    sound = np.convolve(rng.standard_normal(n), np.ones(25) / 5, "same")
    return carrier(n, frequency) * np.exp(2j * np.pi * deviation * np.cumsum(sound))


def filtered(x, width, frequency=0.0):
    """Pass a band of this `width`, with sharp edges, and keep the power."""
    offsets = (np.fft.fftfreq(len(x)) - frequency + 0.5) % 1 - 0.5
    passed = np.fft.ifft(np.fft.fft(x, axis=0).T * (np.abs(offsets) <= width / 2)).T
    return passed * np.sqrt(np.mean(np.abs(x) ** 2) / np.mean(np.abs(passed) ** 2))


def station(rng, n, frequency, width):
    """A Gaussian signal, which only its spectrum gives away."""
    return filtered(gaussian(rng, n), width, frequency)


def ofdm(rng, n, size=512, prefix=36, used=0.6):
    """Always on, centred and Gaussian: only its cyclic prefix gives it away."""
    count = n // (size + prefix) + 1
    carriers = 1j ** rng.integers(4, size=(count, size)) * (abs(np.fft.fftfreq(size)) < used / 2)
    symbols = np.fft.ifft(carriers, norm="ortho") / used**0.5
    return np.hstack([symbols[:, -prefix:], symbols]).ravel()[:n]


def cell(rng, n, symbol, reference_db=10):
    """Four loud symbols in every 14, and weak neighbours in the rest. Its power is not 1."""
    index = np.arange(n) // symbol
    levels_db = rng.uniform(-10, 0, index[-1] + 1)
    levels_db[np.isin(np.arange(len(levels_db)) % 14, (0, 4, 7, 11))] = reference_db
    return gaussian(rng, n) * 10 ** (levels_db[index] / 20)


def front_end(x, passband=0.8):
    """A real receiver's roll-off, DC offset and small spurs, on ``(n, M)`` of unit noise."""
    taps = signal.firwin(31, passband)
    spurs = 0.12 * carrier(len(x), 0.2137) + 0.1 * carrier(len(x), -0.0811)
    shaped = signal.lfilter(taps / np.linalg.norm(taps), 1, x, axis=0)
    return shaped + (spurs[:, None] * 1j ** np.arange(x.shape[1])) + 3 - 2j
