"""The signals of air beyond flat block fading: multipath, rays, several primaries, shaped bursts.

Frequencies are in cycles a sample, from -1/2 to 1/2. Levels are densities, in units of the noise's.
"""

import math
import zipfile
from typing import NamedTuple

import numpy as np
from scipy import fft

from sdr_cr.arrays import Complex64, Real, from_db
from sdr_cr.config import Settings
from sdr_cr.config.sections import SimulatedPrimary
from sdr_cr.dsp.builtin_payload import builtin_payload
from sdr_cr.dsp.shaping import Part, ShapedBurst
from sdr_cr.errors import InputError
from sdr_cr.frame import FrameLayout
from sdr_cr.receiver.scenario import sensing_snr_db
from sdr_cr.simulation.multipath import (
    MAX_SPREAD_SAMPLES,
    DrawnPaths,
    MeasuredPaths,
    Paths,
    Taps,
    WalkedPaths,
)
from sdr_cr.simulation.normals import quick_normals
from sdr_cr.simulation.rays import Rays, steering
from sdr_cr.simulation.traffic import Spans
from sdr_cr.theory.draws import matrix_root
from sdr_cr.theory.scenario import Scenario

_PAYLOAD = builtin_payload().astype(np.complex64)
_NOTHING = np.empty((0, 0), np.complex64)
_ROUNDING = 1e-9  # of a frequency, so that a band may end exactly where the sampled one does
_MOST_DOPPLER = 0.01  # the score takes each frequency of the burst to stay where it was sent


class Extent(NamedTuple):
    """The frequencies that a primary fills."""

    low: float = -0.5
    high: float = 0.5

    def shares(self, cells: int, offset: float = 0.0) -> Real:
        """Return how much it fills of each of so many equal cells, from -1/2 + `offset` upward."""
        edges = np.arange(cells + 1) / cells - 0.5 + offset
        filled = np.diff(np.clip(edges, self.low, self.high))
        filled += np.diff(np.clip(edges + 1, self.low, self.high))  # the band's ends meet
        return np.asarray(np.where(filled > _ROUNDING / cells, filled * cells, 0.0))

    def bin_shares(self, points: int) -> Real:
        """Return the same for the bins of an FFT, in its order."""
        offset = (points % 2 - 1) / 2 / points
        return np.asarray(fft.ifftshift(self.shares(points, offset)))


class Primary(NamedTuple):
    """One primary in one frame."""

    extent: Extent
    spans: Spans
    taps: Taps
    heard: Complex64  # (M, n), if it stayed on; empty if it is never on
    window_gain: float  # by which that is multiplied in the sensing window


def needs_scene(settings: Settings) -> bool:
    own = settings.simulation
    selective = own.delay_spread_s > 0 or own.channel_file is not None
    lasting = own.bearing_deg is not None or own.doppler_hz > 0
    return selective or lasting or own.primaries is not None or settings.band.subbands > 1


def simulated_primaries(settings: Settings) -> list[SimulatedPrimary]:
    return settings.simulation.primaries or [SimulatedPrimary()]


def primary_extents(settings: Settings, rate_hz: float) -> list[Extent]:
    """Return the band of each primary. By default there is one, which fills the sampled band."""
    extents = []
    for number, each in enumerate(simulated_primaries(settings), 1):
        if each.bandwidth_hz is None and each.offset_hz:
            raise InputError(
                f"Primary {number} of simulation.primaries has an offset_hz, and fills the whole "
                "band. Give it a bandwidth_hz, or remove the offset."
            )
        width_hz = each.bandwidth_hz or rate_hz
        low_hz, high_hz = (each.offset_hz + side * width_hz / 2 for side in (-1, 1))
        if not max(-low_hz, high_hz) <= rate_hz * (0.5 + _ROUNDING):
            raise InputError(
                f"Primary {number} of simulation.primaries reaches from {low_hz:g} to {high_hz:g} "
                f"Hz, outside the sampled band of {rate_hz / 2:g} Hz to either side. Count "
                "offset_hz from the band's centre, or raise source.rate_hz."
            )
        extents.append(Extent(max(low_hz / rate_hz, -0.5), min(high_hz / rate_hz, 0.5)))
    return extents


def _choose_paths(
    settings: Settings, scenario: Scenario, random: np.random.Generator, first_frame: int
) -> Paths:
    own, layout, levels = settings.simulation, scenario.layout, settings.secondary
    spread_samples = own.delay_spread_s * layout.rate_hz
    selective = spread_samples > 0 or own.channel_file is not None
    if selective and (own.doppler_hz or _still_channels(settings, layout.channels)):
        cause = "delay_spread_s" if spread_samples else "channel_file"
        raise InputError(
            f"simulation.{cause} gives multipath that is new in each frame, and a bearing_deg or "
            "a doppler_hz gives a flat channel that lasts. Remove one or the other."
        )
    if selective and not (len(layout.pilot) or layout.listen):
        raise InputError(
            "With no pilot, the receiver is told one gain for each antenna, which cannot describe "
            "multipath. Remove pilot.samples = 0, or lengthen frame.duration_s."
        )
    if own.channel_file is not None:
        if spread_samples:
            raise InputError(
                "simulation.channel_file and simulation.delay_spread_s both give the channels. "
                "Set one of them."
            )
        if zipfile.is_zipfile(own.channel_file) or own.channel_file.endswith(".npz"):
            return WalkedPaths(own.channel_file, settings, layout.channels, first_frame)
        powers = from_db(levels.snr_db), from_db(levels.inr_db)
        return MeasuredPaths(own.channel_file, layout.channels, powers, first_frame)
    if spread_samples > MAX_SPREAD_SAMPLES:
        raise InputError(
            f"simulation.delay_spread_s = {own.delay_spread_s:g} is {spread_samples:,.0f} samples, "
            f"over the limit of {MAX_SPREAD_SAMPLES:,}. Give it in seconds: an office has 50e-9."
        )
    roots = matrix_root(scenario.r_ss), matrix_root(scenario.r_ps)
    return DrawnPaths(random, roots, spread_samples)


def _still_channels(settings: Settings, channels: int) -> dict[int, Taps]:
    """Return the channel of each sender that has a bearing, numbered and scaled as by `Paths`."""
    levels, spacing = settings.secondary, settings.beam.spacing_wavelengths
    senders = [(settings.simulation.bearing_deg, levels.snr_db)]
    senders += [(each.bearing_deg, levels.inr_db) for each in simulated_primaries(settings)]
    return {
        sender: Taps(from_db(level_db) ** 0.5 * steering(bearing_deg, channels, spacing)[None])
        for sender, (bearing_deg, level_db) in enumerate(senders)
        if bearing_deg is not None
    }


def _choose_rays(
    doppler_hz: float, scenario: Scenario, random: np.random.Generator, still: Taps | None
) -> Rays | None:
    """Return the channel of a secondary that moves. `still` is its ray, if it has a bearing."""
    if not doppler_hz:
        return None
    if (doppler := doppler_hz / scenario.layout.rate_hz) > _MOST_DOPPLER:
        raise InputError(
            f"simulation.doppler_hz = {doppler_hz:g} is over {_MOST_DOPPLER:.0%} of the sample "
            "rate. Give the speed over the wavelength: walking at 2.4 GHz is 10 Hz."
        )
    if still is not None:
        return Rays(still.values, np.array([doppler]))
    return Rays.scattered(random, matrix_root(scenario.r_ss), doppler)


class Scene:
    """What the antennas hear in one frame, but for the noise. Its fields are that frame's truth."""

    def __init__(
        self,
        settings: Settings,
        layout: FrameLayout,
        symbols: np.random.Generator,
        direct: Taps,
        primaries: list[Primary],
        rays: Rays | None = None,
    ) -> None:
        self._layout, self._own, self._symbols = layout, settings.simulation, symbols
        self._full_scale = from_db(settings.transmitter.backoff_db) ** 0.5
        self._white_pilot = settings.pilot.file is None
        self.direct, self.primaries = direct, primaries  # the first is the secondary's channel
        self.rays = rays  # of a secondary that moves; `direct` then holds for sample 0 only
        self.burst: ShapedBurst | None = None
        self.payload = np.empty(0, np.complex64)  # before it was shaped
        self.sent = np.zeros(layout.frame_samples, np.complex64)  # as it left the antenna
        self._secondary: Complex64 | None = None  # (M, frame samples), as it is heard

    def send(self, start: int, allowed: list[float]) -> None:
        """Send the pilot and the built-in payload, shaped, from sample `start` to the end."""
        pilot, start = self._layout.pilot, start + self._own.delay_samples
        count = self._layout.frame_samples - start
        if count <= 0 or not any(allowed):
            return
        first = self._symbols.integers(len(_PAYLOAD))
        self.payload = _PAYLOAD.take(first + np.arange(count - len(pilot)), mode="wrap")
        parts = Part.of(pilot[:count], white=self._white_pilot), Part.of(self.payload, white=True)
        self.burst = ShapedBurst(allowed, parts, self._full_scale)
        self.sent[start:] = self.burst.read(0, count)
        if cycles := self._own.carrier_offset_hz / self._layout.rate_hz:
            self.sent[start:] *= np.exp(2j * np.pi * cycles * np.arange(count))
        self._propagate()

    def lower(self, start: int, gain: float) -> None:
        """Multiply what is sent from sample `start` on, as the transmitter does on an onset."""
        if self.burst is not None:
            self.sent[start:] *= np.float32(gain)
            self._propagate()

    def direct_at(self, sample: int) -> Taps:
        """Return the secondary's channel at a sample of the frame."""
        return self.direct if self.rays is None else Taps(self.rays.at(sample))

    def _propagate(self) -> None:
        if self.rays is not None:
            self._secondary = self.rays.over(len(self.sent)) * self.sent
            return
        points = fft.next_fast_len(len(self.sent) + len(self.direct.values))
        spectra = self.direct.response(points) * fft.fft(self.sent, points)
        self._secondary = fft.ifft(spectra, overwrite_x=True)

    def samples(self, start: int, stop: int, *, in_window: bool) -> Complex64:
        """Return ``(n, M)`` samples of the frame."""
        total = np.zeros((self._layout.channels, stop - start), np.complex64)
        if self._secondary is not None:
            total += self._secondary[:, start:stop]
        for primary in self.primaries:
            heard, gain = primary.heard, np.float32(primary.window_gain if in_window else 1)
            for on, off in primary.spans:
                if (first := max(on, start)) < (last := min(off, stop)):
                    total[:, first - start : last - start] += gain * heard[:, first:last]
        return total.T


class Scenery:
    """What stays the same during a run. It draws each frame's `Scene`."""

    def __init__(
        self, settings: Settings, scenario: Scenario, random: np.random.Generator, first_frame: int
    ) -> None:
        self._settings, self._scenario, self._layout = settings, scenario, scenario.layout
        # The channels have a stream of their own, so that designs are compared on the same ones.
        fading, self._symbols = random.spawn(2)
        self.paths = _choose_paths(settings, scenario, fading, first_frame)
        self._still = _still_channels(settings, self._layout.channels)
        doppler_hz = settings.simulation.doppler_hz
        self._rays = _choose_rays(doppler_hz, scenario, fading, self._still.get(0))
        self._stated = simulated_primaries(settings)
        self._extents = primary_extents(settings, self._layout.rate_hz)
        self._points = fft.next_fast_len(self._layout.frame_samples)
        self._bin_shares = [extent.bin_shares(self._points) for extent in self._extents]
        if not all(shares.sum() >= 1 for shares in self._bin_shares):
            raise InputError(
                "A primary of simulation.primaries is too narrow to send one symbol in a frame. "
                f"Give it a bandwidth_hz over {1 / settings.frame.duration_s:g}."
            )
        self._window_gain = from_db(sensing_snr_db(settings) - settings.secondary.inr_db) ** 0.5

    def draw(self, frame: int, spans: list[Spans]) -> Scene:
        """Return a frame's scene, given when each primary is on."""
        rays = self._rays and self._rays.later(frame * self._layout.frame_samples)
        direct = self._taps(frame, 0) if rays is None else Taps(rays.at(0))
        primaries = [self._primary(frame, index, own) for index, own in enumerate(spans)]
        return Scene(self._settings, self._layout, self._symbols, direct, primaries, rays)

    def _taps(self, frame: int, sender: int) -> Taps:
        return self._still.get(sender) or self.paths.taps(frame, sender)

    def _primary(self, frame: int, index: int, spans: Spans) -> Primary:
        stated, taps = self._stated[index], self._taps(frame, index + 1)
        may_send = spans or stated.timing == "locked"
        heard, gain = self._hear(taps, self._bin_shares[index]) if may_send else (_NOTHING, 0.0)
        if stated.level_db is not None:  # which holds in the window too
            scale = from_db(stated.level_db - self._settings.secondary.inr_db) ** 0.5
            taps = Taps(scale * taps.values, taps.first_lag)
            heard, gain = np.float32(scale) * heard, gain / self._window_gain
        return Primary(self._extents[index], spans, taps, heard, gain)

    def _hear(self, taps: Taps, shares: Real) -> tuple[Complex64, float]:
        """Return ``(M, n)`` samples of a primary that stays on, and its gain in the window."""
        symbols = quick_normals(self._symbols, (2 * self._points,)).view(np.complex64)
        response = taps.response(self._points)
        spectra = response * (symbols * np.sqrt(shares / 2, dtype=np.float32))
        gain, sensing = self._window_gain, self._scenario.sensing
        if not sensing.rayleigh:
            faded = (np.abs(response[list(self._layout.sensed)]) ** 2 @ shares).sum() / shares.sum()
            gain = math.sqrt(sum(sensing.snr_eigenvalues) / faded) if faded else 0.0
        return fft.ifft(spectra, norm="ortho", overwrite_x=True), gain
