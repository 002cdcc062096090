"""The meter: each frame's SINR as measured, and its bit errors if the payload is the built-in one.

It reads the pilot and a few short stretches of the data, so its cost does not grow with the frame.
"""

import cmath
import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sdr_cr.arrays import Complex, Complex64, Samples
from sdr_cr.config import Settings
from sdr_cr.config.transmitter import margin_samples
from sdr_cr.dsp.builtin_payload import builtin_quadrants
from sdr_cr.dsp.runs import keep_runs
from sdr_cr.dsp.symbols import combine, compare_payload, fit_pilot, payload_places
from sdr_cr.frame import FrameLayout
from sdr_cr.receiver.equaliser import ADVANCE_REACH, Arrival, advanced

_STRETCHES, _STRETCH_SAMPLES = 4, 256  # together they give the SINR to about 0.15 dB
_SHORTEST_STRETCH = 48  # any shorter, and the payload cannot be told from chance
_LOWEST_SINR = 1e-10  # so that its level in decibels is finite
_SURE_DEVIATIONS = 4  # a smaller fraction of a sample of delay is taken for noise


@cache
def _payload() -> tuple[NDArray[np.uint8], NDArray[np.uint16]]:
    """Return the last two arguments of `compare_payload`."""
    return np.pad(builtin_quadrants(), (0, _STRETCH_SAMPLES), "wrap"), payload_places()


class Quality(NamedTuple):
    sinr_db: float | None = None
    bits: int = 0  # of the built-in payload, that were compared
    bit_errors: int = 0

    @property
    def bit_error_rate(self) -> float | None:
        return self.bit_errors / self.bits if self.bits else None


class FineFit(NamedTuple):
    """The pilot as the beam heard it, which is surer than the search that found it."""

    sinr: float
    gain: complex  # over what the search's channel gives; near 1 unless it is late by a fraction
    late_fraction: float  # of a sample
    cycles_per_sample: float


class Meter:
    """For each frame with weights: `start`, `add` the data as it comes, and `finish`.

    A front whose output is already combined gives that as one channel, with a weight of 1.
    """

    def __init__(self, settings: Settings, layout: FrameLayout, channels: int) -> None:
        self._pilot = layout.pilot
        self._margin_samples = margin_samples(
            settings.transmitter, settings.pilot.search_samples, layout.rate_hz
        )
        self._held = np.empty((_STRETCHES * _STRETCH_SAMPLES, channels), np.complex64)
        self._held_values = self._held.view(np.float32)
        self._combined = np.empty(max(len(self._held), len(layout.pilot)), np.complex64)
        self._payload = _payload()
        self._first = self._stride = self._length = 0  # of the stretches, in the stream
        self._count = self._wanted = 0  # of their samples

    def start(self, data_sample: int, frame_end: int) -> None:
        """Spread the stretches over a burst whose data begins at the stream index `data_sample`."""
        room = frame_end - data_sample
        room = max(room - self._margin_samples, room // 2)
        self._count = self._wanted = 0
        if room >= _SHORTEST_STRETCH:
            self._length = min(room, _STRETCH_SAMPLES)
            stretches = min(room // self._length, _STRETCHES)
            self._first, self._stride = data_sample, room // stretches
            self._wanted = stretches * self._length

    def add(self, samples: Samples, first: int) -> None:
        """Take samples from the stream index `first` on. They must follow the last ones."""
        if self._count < self._wanted:
            kept = self._held_values[: self._wanted].ravel()
            self._count = keep_runs(samples, first - self._first, self._stride, self._length, kept)

    def interrupt(self) -> None:
        """Samples are missing here, so no more stretches are taken in this frame."""
        self._wanted = self._count

    def finish(
        self,
        arrival: Arrival,
        pilot: Complex64 | None,
        dc: Complex,
        channel: Complex,
        weights: Sequence[tuple[int, Complex]],
    ) -> tuple[Quality, FineFit | None]:
        """Return the frame's quality, and what its pilot showed.

        `pilot` is the ``(n, M)`` samples in which it was found, and `channel` is ``(M,)``. Each of
        the ``(M,)`` `weights` holds from its stream index on, and the first for the pilot too.
        """
        fine = None
        if pilot is not None:
            heard = self._combined[: len(pilot)]
            combine(pilot, dc, weights[0][1], channel, heard)
            fine = self._fit(heard, arrival.cycles_per_sample)
        sinr, fraction = (math.nan, 0.0) if fine is None else (fine.sinr, fine.late_fraction)
        bits = errors = 0
        if self._count and self._count >= self._length:
            stretches = self._combine(dc, channel, weights)
            on_data, bits, errors = self._compare(stretches, arrival, fraction)
            sinr = on_data if bits else sinr
        if not math.isfinite(sinr):
            return Quality(), fine
        return Quality(10 * math.log10(max(sinr, _LOWEST_SINR)), bits, errors), fine

    def _fit(self, heard: Complex64, cycles: float) -> FineFit | None:
        sinr, gain, fraction, better = fit_pilot(heard, self._pilot, cycles)
        if not math.isfinite(sinr + fraction + better):
            return None
        deviation = 1 / math.sqrt(4 * max(sinr, _LOWEST_SINR) * len(heard))
        if abs(fraction) < _SURE_DEVIATIONS * deviation or len(heard) < 4 * ADVANCE_REACH:
            return FineFit(sinr, gain, 0.0, better)
        inner = slice(ADVANCE_REACH, -ADVANCE_REACH)
        for _ in range(2):  # what a fraction spreads is noise to the first estimate of it
            moved = advanced(heard, fraction, cycles, white=True)[inner]
            sinr, gain, rest, better = fit_pilot(moved, self._pilot[inner], cycles)
            fraction += rest
        return FineFit(
            sinr, gain * cmath.exp(-2j * math.pi * cycles * ADVANCE_REACH), fraction, better
        )

    def _combine(
        self, dc: Complex, channel: Complex, weights: Sequence[tuple[int, Complex]]
    ) -> Complex64:
        """Return the ``(S, n)`` output of the whole stretches, at a gain of 1."""
        length, start = self._length, 0
        whole = self._count - self._count % length
        for index, (_, current) in enumerate(weights, start=1):
            stop = whole
            if index < len(weights):
                stretch, within = divmod(max(weights[index][0] - self._first, 0), self._stride)
                stop = min(stretch * length + min(within, length), whole)
            if stop > start:
                combine(self._held[start:], dc, current, channel, self._combined[start:stop])
                start = stop
        return self._combined[:whole].reshape(-1, length)

    def _compare(
        self, stretches: Complex64, arrival: Arrival, fraction: float
    ) -> tuple[float, int, int]:
        cycles, first = arrival.cycles_per_sample, self._first
        if fraction and self._length >= _SHORTEST_STRETCH + 2 * ADVANCE_REACH:
            moved = advanced(stretches.reshape(-1), fraction, cycles, white=True).reshape(
                stretches.shape
            )
            stretches = np.ascontiguousarray(moved[:, ADVANCE_REACH:-ADVANCE_REACH])
            first += ADVANCE_REACH
        phase = 2 * math.pi * cycles * (first - arrival.pilot_sample)
        return compare_payload(stretches, self._stride, cycles, phase, *self._payload)


def warm_up_meter() -> None:
    """Compile or load the meter's kernels."""
    samples, ones = np.ones((2, 1), np.complex64), np.ones(1, np.complex128)
    combine(samples, ones, ones, ones, samples[0])
    fit_pilot(samples[1], samples[1], 0.0)
    compare_payload(samples, 1, 0.0, 0.0, *_payload())
