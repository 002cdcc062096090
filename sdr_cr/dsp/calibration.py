"""Gain, phase and lag between channels, from a signal that they all hear."""

from typing import NamedTuple

import numpy as np

from sdr_cr.arrays import Complex, Complex64
from sdr_cr.errors import InputError

_MAX_LAG_SAMPLES = 4096


class ArrayResponse(NamedTuple):
    """Each channel against channel 0."""

    gains: Complex  # (M,)
    lags: list[int]  # in samples; positive is later


def measure_response(samples: Complex64, noise: Complex) -> ArrayResponse:
    """Measure ``(n, M)`` samples of a common source, given the ``(M, M)`` noise covariance."""
    x = samples.astype(np.complex128)
    x -= x.mean(axis=0)
    spectra = np.fft.fft(x, 2 * len(x), axis=0)
    reach = min(_MAX_LAG_SAMPLES, len(x) // 4)
    shifts = np.arange(-reach, reach + 1)
    cross = np.abs(np.fft.ifft(spectra * spectra[:, :1].conj(), axis=0)[shifts])
    # A tone is alike at every lag. The lag nearest zero among the best is the only sane reading.
    lags = [int(min(shifts[column >= 0.98 * column.max()], key=abs)) for column in cross.T]
    aligned = np.column_stack(
        [x[reach + lag : len(x) - reach + lag, k] for k, lag in enumerate(lags)]
    )
    signal = aligned.T @ aligned.conj() / len(aligned) - noise
    power = signal.diagonal().real
    alike = np.abs(signal[:, 0]) ** 2 > 0.7 * power * power[0]
    if not (sound := alike & (power > noise.diagonal().real)).all():
        raise InputError(
            f"Channel {np.argmin(sound)} does not hear a common source above its noise. Feed every "
            "input from one splitter, at least 10 dB over the floor."
        )
    return ArrayResponse(np.sqrt(power / power[0]) * np.exp(1j * np.angle(signal[:, 0])), lags)
