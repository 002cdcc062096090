"""Channels that are new in each frame: drawn taps, or those of a file."""

import math
from typing import NamedTuple, Protocol

import numpy as np
from scipy import fft

from sdr_cr.arrays import Complex, Complex64, from_db
from sdr_cr.config import Settings
from sdr_cr.config.link_files import read_channels
from sdr_cr.errors import InputError
from sdr_cr.theory.channel import Channel, Levels

_PROFILE_TAIL = 1e-5  # the share of an exponential profile's power that is left out
MAX_SPREAD_SAMPLES = 1000  # 40 us at 25 MS/s, which is more than mountains give
_MOST_VALUES = 1 << 26  # in a file: half a gigabyte
_MOST_TONES = 4096


class Taps(NamedTuple):
    """An impulse response to each antenna."""

    values: Complex  # (n, M)
    first_lag: int = 0

    def response(self, points: int, offset: float = 0.0) -> Complex64:
        """Return ``(M, points)`` gains at the frequencies of an FFT, moved up by `offset` bins."""
        lags = self.first_lag + np.arange(len(self.values))
        turned = self.values * np.exp(-2j * np.pi * offset * lags / points)[:, None]
        if len(lags) == 1 and not self.first_lag:
            return np.broadcast_to(turned.T.astype(np.complex64), (turned.shape[1], points))
        folded = np.zeros((turned.shape[1], points), np.complex64)
        np.add.at(folded.T, lags % points, turned.astype(np.complex64))
        return np.asarray(fft.fft(folded, overwrite_x=True))


class Paths(Protocol):
    def taps(self, frame: int, sender: int) -> Taps:
        """Return a frame's channel, in units of the noise. Sender 0 is the secondary."""


class DrawnPaths:
    """Independent Rayleigh taps, one sample apart, whose power falls exponentially.

    `roots` are those of the secondary's and of the primaries' ``(M, M)`` covariance.
    """

    def __init__(
        self, random: np.random.Generator, roots: tuple[Complex, Complex], spread_samples: float
    ) -> None:
        self._random, self._roots = random, roots
        # Powers that fall by the ratio q have the rms delay sqrt(q) / (1 - q).
        ratio = (2 * spread_samples / (1 + math.hypot(1, 2 * spread_samples))) ** 2
        count = math.ceil(math.log(_PROFILE_TAIL, ratio)) if ratio else 1
        powers = ratio ** np.arange(count)
        self._amplitudes = np.sqrt(powers / powers.sum() / 2)[:, None]

    def taps(self, frame: int, sender: int) -> Taps:
        root = self._roots[min(sender, 1)]
        white = self._random.standard_normal((len(self._amplitudes), 2 * len(root)))
        return Taps(self._amplitudes * white.view(np.complex128) @ root.T)


class MeasuredPaths:
    """One packet of a file for each frame, and round again. Primaries share out its senders.

    `powers` are the secondary's and the primaries' mean over the file, on one antenna.
    """

    def __init__(
        self, path: str, channels: int, powers: tuple[float, float], first_frame: int
    ) -> None:
        self._gains = _read_gains(path, channels)
        self._powers, self._first_frame = powers, first_frame
        count = self._gains.shape[1]
        self._size = 1 << (count - 1).bit_length()
        self._tones = np.arange(count) - count // 2
        if count < self._size and count % 2 == 0:  # as in OFDM, nothing was sent at the centre
            self._tones[count // 2 :] += 1

    def taps(self, frame: int, sender: int) -> Taps:
        packets, _, _, senders = self._gains.shape
        column = 1 + (sender - 1) % (senders - 1) if sender else 0
        measured = self._gains[(self._first_frame + frame) % packets, :, :, column]
        # Tones that were not measured are bridged in magnitude and phase, round the band's ends.
        known = np.append(self._tones, self._tones[0] + self._size)
        wanted = self._tones[0] + (np.arange(self._size) - self._tones[0]) % self._size
        bridged = [
            np.interp(wanted, known, np.abs(gains))
            * np.exp(1j * np.interp(wanted, known, np.unwrap(np.angle(gains))))
            for gains in np.vstack([measured, measured[:1]]).T
        ]
        values = fft.fftshift(fft.ifft(bridged), axes=1).T
        return Taps(values * math.sqrt(self._powers[min(sender, 1)]), -(self._size // 2))


class WalkedPaths:
    """One row of an ``.npz`` file for each frame, and round again, for all four links.

    `levels` are those of the primary's receiver. Each link has its stated mean over the file.
    """

    def __init__(self, path: str, settings: Settings, channels: int, first_frame: int) -> None:
        primary, secondary = settings.primary, settings.secondary
        wanted = dict.fromkeys(("h_pp", "h_sp"), primary.antennas)
        wanted |= dict.fromkeys(("h_ss", "h_ps"), channels)
        h_pp, h_sp, h_ss, h_ps = read_channels(path, "simulation.channel_file", wanted)
        walk = Channel.of_rows(h_pp, h_sp).times(from_db(primary.snr_db), from_db(primary.inr_db))
        assert walk.measured is not None
        self._levels, self._first_frame = walk.measured, first_frame
        self._gains = (
            from_db(secondary.snr_db) ** 0.5 * h_ss,
            from_db(secondary.inr_db) ** 0.5 * h_ps,
        )

    def taps(self, frame: int, sender: int) -> Taps:
        gains = self._gains[min(sender, 1)]
        return Taps(gains[None, (self._first_frame + frame) % len(gains)])

    def levels(self, frame: int) -> Levels:
        return self._levels.rows([self._first_frame + frame])


def _read_gains(path: str, channels: int) -> Complex:
    """Return ``(packets, tones, channels, senders)`` gains, each sender's of unit mean power."""
    name = f"simulation.channel_file {path}"
    try:
        stored = np.lib.format.open_memmap(path, mode="r")
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}.") from None
    except Exception:  # NumPy's header parser raises half a dozen kinds
        raise InputError(f"{name} is not a .npy array. Write it with numpy.save.") from None
    if stored.dtype.kind != "c" or stored.ndim != 4 or not stored.size or stored.shape[3] < 2:
        raise InputError(
            f"{name} holds {stored.dtype} of shape {stored.shape}. Save complex gains of shape "
            "(packets, tones, receive antennas, senders), with the secondary as the first sender "
            "and at least one primary after it."
        )
    if stored.size > _MOST_VALUES or stored.shape[1] > _MOST_TONES:
        raise InputError(
            f"{name} has the shape {stored.shape}, which is too large. Keep it to "
            f"{_MOST_TONES:,} tones and {_MOST_VALUES:,} values."
        )
    if stored.shape[2] < channels:
        raise InputError(
            f"{name} has {stored.shape[2]} receive antennas, and the run has {channels}. "
            f"Set source.channels = {stored.shape[2]}."
        )
    gains = np.array(stored[:, :, :channels], np.complex128)
    with np.errstate(all="ignore"):
        powers = np.mean(np.abs(gains) ** 2, axis=(0, 1, 2))
    if not (np.isfinite(powers).all() and powers.all()):
        raise InputError(
            f"{name} has a sender whose gains are all zero, or not finite. Leave out the packets "
            "and senders that were not measured."
        )
    return np.asarray(gains / np.sqrt(powers))
