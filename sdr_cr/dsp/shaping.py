"""Shaping a burst to the power that each sub-band allows. It needs NumPy alone.

Powers are densities: a white burst of unit power has 1 in every sub-band. Sub-bands are in the
order of the messages, from -rate/2 upward.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sdr_cr.arrays import Complex, Complex64, Real

# The filter's length for each sub-band. Its transitions then take 16 % of a sub-band, and it
# reaches over a fifth of the default pilot to either side.
_TAPS_PER_SUBBAND = 32
_KAISER_BETA = 7.5
# From the middle of a transition to either of its ends, in sub-bands: half the window's main lobe.
_HALF_TRANSITION = math.hypot(1, _KAISER_BETA / math.pi) / _TAPS_PER_SUBBAND
_RIPPLE = 5e-4  # bounds what the window's side lobes add to an amplitude, for a step of 1
# What a sub-band may get although it allows less, as shares of the peak power's density.
STEADY_FLOOR = 1e-6  # at any frequency, between the burst's ends
BURST_FLOOR = 1e-3  # over the sub-band and the whole burst, with the clicks of its ends
# A burst's start and end click, and so does a cut, which replaces part of the end's click. Each
# click is random, so twice their mean is set aside.
_CLICK_ALLOWANCE = 2.0
# A segment is long enough to measure each sub-band to 7 %, and short enough to be ready in time.
_SEGMENT_PER_SUBBAND, _LEAST_SEGMENT = 256, 8192


class Part(NamedTuple):
    """The pilot or the payload. `write(start, out)` fills `out` from the part's sample `start`."""

    length: int
    write: Callable[[int, Complex64], None]
    white: bool  # by construction, and at no more than unit power, so that it is not measured

    @classmethod
    def of(cls, samples: Complex64, *, white: bool) -> "Part":
        def write(start: int, out: Complex64) -> None:
            out[:] = samples[start : start + len(out)]

        return cls(len(samples), write, white)


def shaping_taps(allowed: Sequence[float], burst_samples: int) -> Complex64:
    """Return the zero-phase filter for a burst: an odd number of taps, the middle one at lag 0.

    Each transition lies wholly inside the stronger of its two sub-bands. The band's two ends are
    neighbours, as they are in any sampled signal.
    """
    powers = np.asarray(allowed, float)
    if powers.min() == powers.max():
        return np.asarray(np.sqrt(powers[:1]), np.complex64)
    amplitudes = np.sqrt(_less_clicks(powers, burst_samples))
    amplitudes = np.maximum(amplitudes - _RIPPLE * np.ptp(amplitudes), 0)
    # The window smooths each step to both sides, so the step is first moved into the stronger side.
    below = np.minimum(amplitudes, np.roll(amplitudes, 1))
    above = np.minimum(amplitudes, np.roll(amplitudes, -1))
    levels = np.column_stack([below, amplitudes, above])
    # Each of the three levels is a rectangle in frequency, repeated at the sub-bands' spacing.
    count = len(powers)
    lags, rectangles = _rectangles(count)
    repeats = np.fft.ifft(levels, axis=0)[lags % count]
    return np.asarray((rectangles * repeats).sum(axis=1), np.complex64)


@cache
def _rectangles(count: int) -> tuple[NDArray[np.int64], Complex]:
    """Return the ``(n,)`` lags, and the ``(n, 3)`` windowed responses of the lowest sub-band."""
    half = _TAPS_PER_SUBBAND * count // 2
    lags = np.arange(-half, half + 1, dtype=np.int64)
    edges = np.array([0, _HALF_TRANSITION, 1 - _HALF_TRANSITION, 1])
    widths, centres = np.diff(edges), (edges[:-1] + edges[1:]) / 2 / count - 0.5
    turns = np.exp(2j * np.pi * np.outer(lags, centres))
    responses = widths * np.sinc(np.outer(lags, widths) / count) * turns
    return lags, np.asarray(responses * np.kaiser(len(lags), _KAISER_BETA)[:, None], complex)


def _less_clicks(powers: Real, burst_samples: int) -> Real:
    """Return the ``(B,)`` steady powers that leave room for the leakage of a burst's ends."""
    spread = _click_spread(len(powers)) * _CLICK_ALLOWANCE / burst_samples
    clicks = (spread * np.maximum(powers - powers[:, None], 0)).sum(axis=1)
    # Where the clicks alone would be too much, the whole burst must be quieter.
    excess = max(float((clicks / np.maximum(powers, BURST_FLOOR)).max()), 1.0)
    return np.asarray(np.maximum(powers - clicks, 0) / excess)


@cache
def _click_spread(count: int) -> Real:
    """Return what each sub-band gets from unit power in each other one, times the burst's length.

    A burst of n samples spreads each frequency as 1 / (2 pi^2 n f^2) at a distance f. This is that,
    integrated over the one sub-band and averaged over the other, both ways round the band.
    """
    gaps = np.arange(count - 1) + _HALF_TRANSITION
    one_way = count / (2 * np.pi**2) * np.log((gaps + 1) ** 2 / (gaps * (gaps + 2)))
    by_distance = np.append(0.0, one_way + one_way[::-1])
    return np.asarray(by_distance[np.subtract.outer(np.arange(count), np.arange(count)) % count])


class _Segment(NamedTuple):
    """The samples from `start` to `stop` of a part, which begins at the burst's sample `origin`."""

    part: Part
    origin: int
    start: int
    stop: int


def _segments(parts: Sequence[Part], longest: int) -> deque[_Segment]:
    """Cut each part into equal lengths, since a short last one could not be measured well."""
    segments: deque[_Segment] = deque()
    origin = 0
    for part in parts:
        count = -(-part.length // longest)
        edges = [part.length * k // max(count, 1) for k in range(count + 1)]
        segments += (_Segment(part, origin, start, stop) for start, stop in pairwise(edges))
        origin += part.length
    return segments


class ShapedBurst:
    """The parts, one after the other, through `shaping_taps`, with no delay and no added samples.

    It is made a segment at a time, as it is read, so that the first samples do not wait for the
    last. Two gains start at 1 and only ever fall, at the start of a segment: a part's own, if it
    has more than unit density in some sub-band, and the burst's, if a sample would exceed `limit`.
    """

    def __init__(self, allowed: Sequence[float], parts: Sequence[Part], limit: float) -> None:
        self.length = sum(part.length for part in parts)
        self.taps = shaping_taps(allowed, self.length)
        self.part_gain = self.peak_gain = 1.0
        self._subbands, self._limit = len(allowed), limit
        self._size = max(_SEGMENT_PER_SUBBAND * len(allowed), _LEAST_SEGMENT)
        self._half = len(self.taps) // 2
        self._samples = np.zeros(self.length + 2 * self._half, np.complex64)  # from lag -half on
        self._ready = 0  # the samples before this one are final
        self._segments = _segments(parts, self._size - 2 * self._half)  # those yet to be made

    def read(self, start: int, stop: int) -> Complex64:
        """Return a view of these samples, of shape ``(n,)``."""
        while self._ready < min(stop, self.length):
            self._add(self._segments.popleft())
        return self._samples[self._half : self._half + self.length][start:stop]

    @cached_property
    def _response(self) -> Complex | Complex64:
        return self._spectrum(self.taps) * math.sqrt(self._size) if self._half else self.taps

    def _spectrum(self, samples: Complex64) -> Complex | Complex64:
        # Unless it is told to normalise, NumPy works in double precision, at a third of the speed.
        return np.fft.fft(samples, self._size, norm="ortho")

    def _add(self, segment: _Segment) -> None:
        """Filter the next segment, and overlap and add it."""
        (part, origin, start, stop), half = segment, self._half
        if start == 0:
            self.part_gain = 1.0
        block = np.zeros(self._size, np.complex64)
        part.write(start, block[: stop - start])
        spectrum = self._spectrum(block) if half or not part.white else block
        if not part.white:
            self._hold_to_unit_density(spectrum, stop - start)
        response = self._response
        filtered = np.fft.ifft(spectrum * response, norm="ortho") if half else block * response
        place = self._samples[origin + start : origin + stop + 2 * half]
        place += filtered[: len(place)] * np.float32(self.part_gain)
        self._finish(origin + stop)

    def _hold_to_unit_density(self, spectrum: Complex | Complex64, samples: int) -> None:
        powers = np.square(spectrum.real, dtype=float) + np.square(spectrum.imag, dtype=float)
        # Any stretch as wide as a sub-band counts: a tone on an edge may fall to either side.
        width = len(powers) // self._subbands
        sums = np.append(powers, powers[:width]).cumsum()
        densest = float((sums[width:] - sums[:-width]).max()) * self._subbands / samples
        self.part_gain = min(self.part_gain, 1 / math.sqrt(max(densest, 1.0)))

    def _finish(self, filtered: int) -> None:
        """Keep under the limit those samples that no input after sample `filtered` reaches."""
        stop = self.length if filtered == self.length else max(filtered - self._half, 0)
        final = self._samples[self._half + self._ready : self._half + stop]
        peak = float(np.abs(final).max(initial=0.0))
        if peak * self.peak_gain > self._limit:
            self.peak_gain = self._limit / peak
        final *= np.float32(self.peak_gain)
        self._ready = stop
