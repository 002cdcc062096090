"""The output for a modem: a frame's data with its carrier offset, delay, gain and phase removed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sdr_cr.arrays import Complex64

ADVANCE_REACH = 16  # samples to each side, from which a fraction of a sample is interpolated
_TAP_TIMES = np.arange(-ADVANCE_REACH, ADVANCE_REACH + 1)
_TAP_WINDOW = np.kaiser(len(_TAP_TIMES), 4.0)  # flat over 90 % of the band
_TURN_BLOCK = 256  # a carrier is made as an outer product, which spares most of its exponentials
# The mean offset follows a drifting oscillator over this many frames, at most.
_MEMORY_FRAMES = 256
_JUMP_DEVIATIONS = 5.0  # an offset this far from the mean is a new one
# The mean is also dropped once the recent offsets lean to one side of it.
_LEAN_FRAMES, _LEAN_DEVIATIONS = 16, 3.5


@dataclass(frozen=True, kw_only=True, eq=False)
class FrameData:
    """One frame's data as it was sent, plus noise: 1.0 is the power at which the pilot was sent.

    `samples` starts with the first sample after the pilot, and runs to the end of the frame. It is
    empty if no burst was found. `lost` and `onset_index` are indices into it.
    """

    frame: int
    first_sample: int  # the stream index of ``samples[0]``
    samples: Complex64  # (n,)
    lost: list[tuple[int, int]]  # spans that are filled with zeros; an empty one: length unknown
    onset_index: int | None  # the primary was noticed here; the power may drop soon after
    carrier_offset_hz: float | None  # that was taken out
    measured_sinr_db: float | None
    bit_error_rate: float | None


class Arrival(NamedTuple):
    """How a burst came. A sent sample s at the stream index t is heard as
    ``gain * s * exp(2j pi cycles_per_sample (t - pilot_sample))``.
    """

    pilot_sample: int  # the stream index of its first sample, delay included
    cycles_per_sample: float  # as this frame alone shows it; 0 if it has been taken out


class Output(NamedTuple):
    """A frame's beamformed data. All positions are stream indices."""

    samples: Complex64  # (n,), with zeros for those that were lost
    first_sample: int  # the first after the pilot, delay included
    gains: Sequence[tuple[int, complex]]  # each from its position on; the first from the start
    late_fraction: float = 0.0  # of a sample, which is still to be taken out


class Equaliser:
    """One pilot gives the offset too roughly for a whole frame, so it is averaged over frames."""

    def __init__(self, pilot_samples: int) -> None:
        self.cycles_per_sample = 0.0  # the mean offset
        self._pilot_samples = pilot_samples
        self._precision = 0.0  # the inverse of that mean's variance
        self._lean = 0.0  # a running mean of the offsets' distance from it, in deviations

    def note(self, cycles_per_sample: float, sinr: float) -> None:
        """Take the offset of a pilot that was heard at this SINR."""
        # The Cramer-Rao bound for a tone's frequency.
        precision = (2 * math.pi) ** 2 * sinr * self._pilot_samples**3 / 6
        if not 0 < precision < math.inf:
            return
        error = cycles_per_sample - self.cycles_per_sample
        if self._precision:
            deviations = error / math.sqrt(1 / precision + 1 / self._precision)
            self._lean += (deviations - self._lean) / _LEAN_FRAMES
            leaning = abs(self._lean) * math.sqrt(2 * _LEAN_FRAMES)
            if abs(deviations) > _JUMP_DEVIATIONS or leaning > _LEAN_DEVIATIONS:
                self._precision = self._lean = 0.0
        self._precision = self._precision * (1 - 1 / _MEMORY_FRAMES) + precision
        self.cycles_per_sample += error * precision / self._precision

    def equalise(self, output: Output, arrival: Arrival) -> Complex64:
        """Return the ``(n,)`` samples that were sent, plus noise."""
        first, count, cycles = output.first_sample, len(output.samples), self.cycles_per_sample
        # A pilot's phase is surest at its middle, whatever the error in its own offset.
        half = max(self._pilot_samples - 1, 0) / 2
        turns = arrival.cycles_per_sample * half + cycles * (first - arrival.pilot_sample - half)
        coarse = np.exp(-2j * np.pi * (turns + cycles * np.arange(0, count, _TURN_BLOCK)))
        fine = np.exp(-2j * np.pi * cycles * np.arange(_TURN_BLOCK))
        samples = np.outer(coarse.astype(np.complex64), fine.astype(np.complex64)).ravel()[:count]
        edges = [0, *(max(at - first, 0) for at, _ in output.gains[1:]), count]
        with np.errstate(all="ignore"):
            samples *= output.samples
            for (_, gain), start, stop in zip(output.gains, edges, edges[1:], strict=False):
                samples[start:stop] *= 1 / gain if gain else 0
        if not output.late_fraction or not count:
            return samples
        return advanced(samples, output.late_fraction)


def advanced(
    samples: Complex64, fraction: float, cycles_per_sample: float = 0.0, *, white: bool = False
) -> Complex64:
    """Return ``(n,)`` samples a `fraction` of a sample sooner, leaving their carrier as it is.

    A `white` signal fills the band to its edges, and loses least with no window on the taps.
    """
    taps = np.sinc(_TAP_TIMES + fraction) * (1.0 if white else _TAP_WINDOW)
    taps = taps * np.exp(2j * np.pi * cycles_per_sample * _TAP_TIMES)
    moved = np.convolve(samples, taps.astype(np.complex64))[ADVANCE_REACH:-ADVANCE_REACH]
    return np.asarray(moved, np.complex64)
