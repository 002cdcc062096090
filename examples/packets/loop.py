"""Simulated air between the real `TransmitController` and the real `Receiver`, in lock step.

It knows no modem: payloads go into `Loop.feed`, and each frame's `FrameData` comes out. Levels are
in units of one antenna's noise, and follow the settings' link budget. The clock is the count of
samples, so a run does not depend on the machine's speed.
"""

from typing import NamedTuple

import numpy as np

import sdr_cr

NOISE_DBFS = -50
DELAY_SAMPLES, CARRIER_OFFSET_HZ = 23, 3100.0  # of the secondary, as its receiver hears it
PIECE_SAMPLES = 500  # a burst is taken in such pieces, so that an onset can still lower the rest
SETTINGS = {
    "source.rate_hz": 1e6,
    "source.channels": 4,
    "frame.guard_s": 0.5e-3,
    "sensing.noise_dbfs": NOISE_DBFS,
    "primary.antennas": 4,
    "primary.mean_on_s": 0.1,
    "transmitter.backoff_db": 12,
    "transmitter.lead_s": 0.1e-3,
    "transmitter.margin_s": 0.1e-3,
    "transmitter.reaction_s": 2e-3,
}


def gaussian(rng, *shape):
    """Return complex noise of unit power."""
    values = rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]
    return values * np.float32(np.sqrt(0.5))


def rayleigh(rng, antennas, level_db, correlation):
    """Draw a channel whose antennas are correlated by the exponential model."""
    apart = np.abs(np.subtract.outer(*[np.arange(antennas)] * 2))
    channel = np.linalg.cholesky(correlation**apart) @ gaussian(rng, antennas)
    return (10 ** (level_db / 20) * channel).astype(np.complex64)


def splitter(antennas, level_db):
    """Return the channel of a cable through a splitter, whose every port has the same gain."""
    return np.full(antennas, 10 ** (level_db / 20), np.complex64)


def write_loss_curve(path, rows):
    """Write rows of an SINR in dB and the share of packets lost, for `primary.loss_curve`."""
    with open(path, "w") as file:
        file.write("sinr_db,loss\n")
        file.writelines(f"{sinr_db:g},{loss:.5f}\n" for sinr_db, loss in rows)


class Frame(NamedTuple):
    data: sdr_cr.FrameData
    on_air: np.ndarray  # (frame samples,): what the secondary sent, with 1.0 as its peak power


class Loop:
    def __init__(self, settings, seed=0, cable=False):
        self.settings, self.feed, self._cable = settings, sdr_cr.Feed(), cable
        self.rate_hz = settings.source.rate_hz
        self.frame_samples = round(settings.frame.duration_s * self.rate_hz)
        self._fading, self._noise = np.random.default_rng([seed, 0]).spawn(2)
        self._data, self._onsets = [], []
        self.receiver = sdr_cr.Receiver(
            settings, on_data=self._data.append, on_onset=self._onsets.append
        )
        self._controller = sdr_cr.TransmitController(settings, self.feed)
        self._window_samples = self.receiver.plan.sensing_samples
        self._start = 0  # the stream index of the frame
        turns = CARRIER_OFFSET_HZ / self.rate_hz * np.arange(self.frame_samples)
        self._carrier = np.exp(2j * np.pi * turns).astype(np.complex64)

    def channel(self, rng, antennas, level_db, correlation):
        """Return one frame's channel: a new fade, or on a cable always the same."""
        if self._cable:
            return splitter(antennas, level_db)
        return rayleigh(rng, antennas, level_db, correlation)

    def frame(self, primary=None, h_ss=None):
        """Run one frame, in which the primary sends these samples."""
        own, antennas = self.settings.secondary, self.settings.source.channels
        h_ps = self.channel(self._fading, antennas, own.inr_db, own.correlation)
        if h_ss is None:
            h_ss = self.channel(self._fading, antennas, own.snr_db, own.correlation)
        self._air = gaussian(self._noise, self.frame_samples, antennas)
        if primary is not None and primary.any():
            self._air += np.outer(primary, h_ps)
        self._h_ss, self._on_air = h_ss, np.zeros(self.frame_samples, np.complex64)
        self._heard = 0

        [decision] = self._hear(max(self._window_samples, 1))
        self._window_samples = decision.next_sensing_samples
        decision.timing.frame_start_unix_s = self._start / self.rate_hz
        answer = self._controller.decide(decision, self._now_s())
        if isinstance(answer, sdr_cr.Burst):
            self._send(answer)
        self._hear(self.frame_samples)
        self._start += self.frame_samples
        return Frame(self._data.pop(), self._on_air)

    def _send(self, burst):
        first = round(burst.start_unix_s * self.rate_hz) - self._start + DELAY_SAMPLES
        to_peak = 10 ** (self.settings.transmitter.backoff_db / 20)
        self._hear(first - DELAY_SAMPLES)
        for taken in range(0, burst.sample_count, PIECE_SAMPLES):
            piece = burst.samples(taken, taken + PIECE_SAMPLES)
            end = first + taken + len(piece)
            self._on_air[end - len(piece) : end] = to_peak * piece
            self._hear(end - DELAY_SAMPLES)

    def _hear(self, end):
        """Give the receiver the frame up to this sample, and the transmitter any onset."""
        span = slice(self._heard, end)
        secondary = np.outer(self._on_air[span] * self._carrier[span], self._h_ss)
        self._heard = end
        decisions = self.receiver.feed((self._air[span] + secondary) * 10 ** (NOISE_DBFS / 20))
        while self._onsets:
            self._controller.obey(self._onsets.pop(), self._now_s())
        return decisions

    def _now_s(self):
        return (self._start + self._heard) / self.rate_hz
