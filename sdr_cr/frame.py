"""The frame in samples, and the pilot that goes in it. Receiver and transmitter share both.

::

    | sense | guard | pilot | data ................ |
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sdr_cr.arrays import Complex64
from sdr_cr.config import Settings
from sdr_cr.errors import InputError
from sdr_cr.limits import MAX_FRAME_SAMPLES, MAX_PILOT_SAMPLES, MIN_FRAME_SAMPLES

DEFAULT_RATE_HZ = 6e6
DEFAULT_CHANNELS = 4
_MIN_PILOT_SAMPLES = 8
# Each of a sub-band's samples is made from this many times B of the stream's. So a stretch of N
# gives each sub-band N / B samples, less one fewer than this.
SUBBAND_FILTER_TAPS = 6
# The fewest that a window or a pilot must give it: with fewer, a level is not known to 1 dB.
_FEWEST_SUBBAND_SAMPLES = 16
_MOST_SUBBAND_FRAME_VALUES = 1 << 27  # samples times channels; a frame is held whole, in 1 GiB
# By default, in the whole band and in each sub-band. The channel's error then costs 0.1 to 0.3 dB.
_PILOT_SAMPLES, _SUBBAND_PILOT_SAMPLES = 256, 80


def builtin_pilot(samples: int) -> Complex64:
    """Return unit-power QPSK from the register x^23 + x^18 + 1; the sequence never changes."""
    state, bits = 0x5D2C41, []
    for _ in range(2 * samples):
        bits.append((state >> 22 ^ state >> 17) & 1)
        state = (state << 1 | bits[-1]) & 0x7FFFFF
    return np.asarray((1 - 2 * np.array(bits)) / np.sqrt(2), np.float32).view(np.complex64)


def load_pilot(path: str) -> Complex64:
    """Return the pilot in a ``.npy`` file, scaled to unit mean power."""
    try:
        values = np.lib.format.open_memmap(path, mode="r").squeeze()
    except OSError as error:
        raise InputError(f"Cannot read pilot.file {path}: {error.strerror}.") from None
    except Exception:  # NumPy's header parser raises half a dozen kinds
        raise InputError(
            f"pilot.file {path} is not a .npy array of numbers. Write it with numpy.save."
        ) from None
    if (
        values.dtype.kind not in "cfi"
        or values.ndim != 1
        or not _MIN_PILOT_SAMPLES <= len(values) <= MAX_PILOT_SAMPLES
    ):
        raise InputError(
            f"pilot.file {path} holds {values.dtype} of shape {values.shape}. Save one row of "
            f"{_MIN_PILOT_SAMPLES} to {MAX_PILOT_SAMPLES} complex samples."
        )
    pilot = np.array(values, np.complex128)
    power = np.mean(np.abs(pilot) ** 2)
    if not 0 < power < np.inf:
        raise InputError(f"pilot.file {path} is all zeros or not finite. Save the pilot as sent.")
    return np.asarray(pilot / np.sqrt(power), np.complex64)


@dataclass(frozen=True, eq=False)
class FrameLayout:
    """The parts of a frame that stay fixed during a run."""

    rate_hz: float
    channels: int
    frame_samples: int
    guard_samples: int
    pilot: Complex64  # (pilot samples,), unit mean power; empty for none
    pinned_sensing_samples: int | None
    sensed: tuple[int, ...]  # the channels that sense
    listen: bool
    subbands: int = 1

    @property
    def usable_samples(self) -> int:
        """What sensing and data share between them."""
        return self.frame_samples - self.guard_samples - len(self.pilot)

    @classmethod
    def of(cls, settings: Settings) -> Self:
        """Work the layout out from settings, and check that it fits."""
        layout = replace(cls._of_whole_band(settings), subbands=settings.band.subbands)
        if layout.subbands > 1:
            _check_subbands(layout, settings)
        return layout

    def subband_samples(self, samples: int) -> int:
        """Return how many samples each sub-band gets from this many of the stream."""
        return samples // self.subbands - (SUBBAND_FILTER_TAPS - 1)

    def stream_samples(self, subband_samples: int) -> int:
        """Invert `subband_samples`."""
        return (subband_samples + SUBBAND_FILTER_TAPS - 1) * self.subbands

    @classmethod
    def _of_whole_band(cls, settings: Settings) -> Self:
        rate_hz = settings.source.rate_hz or DEFAULT_RATE_HZ
        channels = settings.source.channels or DEFAULT_CHANNELS
        frame = settings.frame
        frame_samples = round(frame.duration_s * rate_hz)
        if not MIN_FRAME_SAMPLES <= frame_samples <= MAX_FRAME_SAMPLES:
            raise InputError(
                f"frame.duration_s = {frame.duration_s:g} is {frame_samples:,} samples at "
                f"{rate_hz:g} Hz, outside the limits of {MIN_FRAME_SAMPLES} to "
                f"{MAX_FRAME_SAMPLES:,}. Change it, or check the sample rate."
            )
        sensed = _sensed_channels(settings, channels)
        if frame.listen:
            return cls(
                rate_hz, channels, frame_samples, 0, builtin_pilot(0), frame_samples, sensed, True
            )
        guard_s = min(0.002, frame.duration_s / 10) if frame.guard_s is None else frame.guard_s
        sensing_s = settings.sensing.duration_s
        layout = cls(
            rate_hz,
            channels,
            frame_samples,
            round(guard_s * rate_hz),
            _pilot(settings, frame_samples),
            None if sensing_s is None else max(1, round(sensing_s * rate_hz)),
            sensed,
            False,
        )
        if (layout.pinned_sensing_samples or 2) > layout.usable_samples:
            raise InputError(
                f"A frame of {frame_samples:,} samples cannot hold "
                f"{layout.pinned_sensing_samples or 'any'} of sensing, {layout.guard_samples} of "
                f"guard and {len(layout.pilot)} of pilot. Raise frame.duration_s, or lower "
                "sensing.duration_s, frame.guard_s or pilot.samples."
            )
        return layout


def _check_subbands(layout: FrameLayout, settings: Settings) -> None:
    count, rate_hz = layout.subbands, layout.rate_hz

    def refuse(what: str, samples: int, needed: int, mend: str) -> InputError:
        most = max(count * samples // needed, 1)
        return InputError(
            f"{what} of {samples:,} samples is too short for {count} sub-bands, which need "
            f"{needed:,}. Set {mend}, or band.subbands = {1 << most.bit_length() - 1}."
        )

    def seconds(samples: float) -> str:
        digits = 2 - math.floor(math.log10(samples / rate_hz))
        return f"{math.ceil(samples / rate_hz * 10**digits) / 10**digits:g}"

    # The eigenvalue detector needs four samples for each antenna, and a covariance needs two.
    by_eigenvalue = settings.sensing.detector == "eigenvalue"
    fewest = max(_FEWEST_SUBBAND_SAMPLES, 4 * len(layout.sensed) if by_eigenvalue else 0)
    window, least_window = layout.pinned_sensing_samples, layout.stream_samples(fewest)
    if window is not None and window < least_window:
        key = "frame.duration_s" if layout.listen else "sensing.duration_s"
        raise refuse("A window", window, least_window, f"{key} = {seconds(least_window)}")
    least_pilot = shortest_pilot(count, layout.channels)
    if 0 < len(layout.pilot) < least_pilot:
        mend = f"pilot.samples = {least_pilot}"
        if settings.pilot.file is not None:
            mend = "a longer pilot.file"
        elif settings.pilot.samples is None:
            mend = f"frame.duration_s = {seconds(8 * least_pilot)}"
        raise refuse("A pilot", len(layout.pilot), least_pilot, mend)
    # The data must be at least as long as a window, or the watch would have nothing to judge.
    spare = layout.usable_samples - (window or least_window) - least_window
    if spare < 0 and not layout.listen:
        needed = 2 * (layout.frame_samples - spare)
        raise refuse(
            "A frame", layout.frame_samples, needed, f"frame.duration_s = {seconds(needed)}"
        )
    if layout.frame_samples * layout.channels > _MOST_SUBBAND_FRAME_VALUES:
        longest_s = _MOST_SUBBAND_FRAME_VALUES // layout.channels / rate_hz
        raise InputError(
            f"With sub-bands a frame is held in memory, and {layout.frame_samples:,} samples are "
            f"too many. Keep frame.duration_s under {longest_s:.2g}."
        )


def _sensed_channels(settings: Settings, channels: int) -> tuple[int, ...]:
    sensed = tuple(sorted(settings.sensing.antennas or range(channels)))
    if sensed[-1] >= channels:
        raise InputError(
            f"sensing.antennas names channel {sensed[-1]}, which the source does not have. "
            f"Use 0 to {channels - 1}."
        )
    if settings.sensing.detector == "eigenvalue" and len(sensed) < 2:
        raise InputError(
            "sensing.detector = eigenvalue compares antennas, and only one senses. "
            "Sense on two or more, or use the energy detector."
        )
    return sensed


def default_pilot_samples(frame_samples: int, subbands: int) -> int:
    """Return the built-in pilot's length where `pilot.samples` is absent."""
    samples = min(max(_PILOT_SAMPLES, _SUBBAND_PILOT_SAMPLES * subbands), frame_samples // 8)
    return samples if samples >= _MIN_PILOT_SAMPLES else 0


def shortest_pilot(subbands: int, channels: int) -> int:
    """Return the fewest samples from which each of several sub-bands can fit its channel."""
    return (max(_FEWEST_SUBBAND_SAMPLES, 2 * channels + 6) + SUBBAND_FILTER_TAPS - 1) * subbands


def _pilot(settings: Settings, frame_samples: int) -> Complex64:
    if settings.pilot.file is not None:
        return load_pilot(settings.pilot.file)
    samples = settings.pilot.samples
    if samples is None:
        return builtin_pilot(default_pilot_samples(frame_samples, settings.band.subbands))
    if 0 < samples < _MIN_PILOT_SAMPLES:
        raise InputError(
            f"pilot.samples = {samples} is too short to find. "
            f"Use at least {_MIN_PILOT_SAMPLES}, or 0 for no pilot."
        )
    return builtin_pilot(samples)
