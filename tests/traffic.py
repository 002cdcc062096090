"""A closed loop of NumPy alone, whose primary follows any timing, scored from the messages."""

from functools import cache

import numpy as np

from sdr_cr import Receiver, load_settings
from sdr_cr.frame import builtin_pilot
from tests.support import draw_channels, exponential, gaussian

NOISE = 0.01  # amplitude: -40 dBFS
TARGET = 0.02


@cache
def _primary_link():
    """Draws of the default link: its own gain, and the secondary's at peak power."""
    rng = np.random.default_rng(0)
    own, other = (draw_channels(rng, 10 * exponential(4, 0.5), 1_000_000) for _ in range(2))
    gain = np.sum(np.abs(own) ** 2, axis=1)
    # The power at which each draw goes into outage, for an SINR threshold of 3 dB.
    return np.sort((gain / 10**0.3 - 1) * gain / np.abs(np.sum(own.conj() * other, axis=1)) ** 2)


@cache
def _noise(columns):
    return gaussian(np.random.default_rng(columns), 1 << 18, columns).astype(np.complex64)


def true_outage(power, inr_error_db=0.0):
    """F by Monte Carlo, good to 0.7 % of itself at the target."""
    limits = _primary_link()
    return np.searchsorted(limits, np.asarray(power) * 10 ** (inr_error_db / 10)) / len(limits)


def exponential_bursts(seconds, mean_on_s, activity=0.3, seed=0):
    """Return ``(n, 2)`` start and end times."""
    count = int(2 * seconds * activity / mean_on_s) + 20
    means = [mean_on_s * (1 - activity) / activity, mean_on_s]
    return np.random.default_rng(seed).exponential(means, (count, 2)).cumsum().reshape(-1, 2)


class Loop:
    """`spans` are the primary's times in seconds. Levels are per antenna, over the noise."""

    def __init__(self, spans, values=(), *, fading=True, primary_db=10, secondary_db=10, seed=0):
        values = {"source.rate_hz": 2.5e5, "sensing.noise_dbfs": -40} | dict(values)
        self.settings = load_settings(None, values)
        self.rate_hz, self.size = values["source.rate_hz"], values.get("source.channels", 4)
        self.length = round(self.settings.frame.duration_s * self.rate_hz)
        self.onsets, self.beams, self.decisions, self.output = {}, [], [], []
        self.receiver = Receiver(
            self.settings,
            on_onset=lambda onset: self.onsets.update({onset.frame: onset}),
            on_beam=self.beams.append,
            on_output=self.output.append,
        )
        self._edges = np.round(np.ravel(spans) * self.rate_hz)
        self._rng, self._fading = np.random.default_rng(seed), fading
        self._levels = 10 ** (primary_db / 20), 10 ** (secondary_db / 20)
        self._root = np.linalg.cholesky(exponential(self.size, 0.5))
        self._fixed = np.exp(2j * np.pi * self._rng.random((2, self.size)))
        # Noise is cut from one long stretch, since drawing it would take most of the time.
        self._noise = _noise(self.size + 2)
        self.on, self.power = [], []  # for each frame, by sample
        self.channels = []
        self.offset_hz = self.doppler_hz = 0.0

    def _channel(self, index):
        drawn = self._root @ gaussian(self._rng, self.size)
        return np.complex64(self._levels[index] * (drawn if self._fading else self._fixed[index]))

    def frame(self):
        start, at = len(self.decisions) * self.length, np.arange(self.length)
        on = np.searchsorted(self._edges, start + at, "right") % 2 == 1
        g, h = self._channel(0), self._channel(1)
        first = self._rng.integers(len(self._noise) - self.length)
        draws = self._noise[first : first + self.length]
        x = draws[:, 2:] + np.outer(on * draws[:, 0], g)
        window = self.decisions[-1].next_sensing_samples if self.decisions else None
        window = self.receiver.plan.sensing_samples if window is None else window
        (decision,) = self.receiver.feed(NOISE * x[: max(window, 1)])
        burst = decision.sensing_samples + decision.guard_samples
        sent = np.concatenate([np.zeros(burst), builtin_pilot(decision.pilot_samples), draws[:, 1]])
        sent = sent[: self.length].astype(np.complex64)
        if self.offset_hz:
            sent *= np.exp(2j * np.pi * self.offset_hz * at / self.rate_hz)
        own = np.outer(sent, h)
        if self.doppler_hz:  # the channel turns towards an independent one
            angle = 2 * np.pi * self.doppler_hz * (at - burst) / self.rate_hz
            own = np.cos(angle)[:, None] * own + np.outer(np.sin(angle) * sent, self._channel(1))
        power = np.where(at >= burst, decision.power_scale, 0.0)
        reaction = round((self.settings.transmitter.reaction_s or 0) * self.rate_hz)
        position, cut = max(window, 1), False
        while position < self.length:
            stop = self.length
            if reaction and not cut and decision.occupancy == "idle":
                # No cut can be due sooner than this after the primary's next time on the air.
                coming = np.flatnonzero(on[max(position - reaction, 0) :])
                quiet = max(coming[0] - min(reaction, position), 0) if len(coming) else self.length
                stop = position + quiet + reaction // 2
            part = slice(position, stop)
            assert not self.receiver.feed(
                NOISE * (x[part] + np.sqrt(power[part, None], dtype=np.float32) * own[part])
            )
            position = stop
            if reaction and not cut and (onset := self.onsets.get(decision.frame)):
                quiet = onset.quiet_sample - start
                came_on = quiet + np.argmax(on[quiet : onset.onset_sample - start])
                later = at >= max(came_on + reaction, position, burst)
                power, cut = np.where(later, onset.onset_power_scale, power), True
        self.decisions.append(decision)
        self.on.append(on)
        self.power.append(power)
        self.channels.append((g, h))

    def run(self, frames):
        for _ in range(frames):
            self.frame()
        return self

    def outages(self, inr_error_db=0.0):
        """Return the outage at each sample in which the primary was on."""
        powers, where = np.unique(
            np.concatenate(self.power)[np.concatenate(self.on)], return_inverse=True
        )
        return true_outage(powers, inr_error_db)[where]

    def worst_overdraft(self):
        """Return the most that the outage ever exceeded the target by, in allowances."""
        first = self.decisions[0]
        burst = first.frame_samples - first.sensing_samples - first.guard_samples
        reach = min(burst, (first.reaction_s or np.inf) * self.rate_hz)
        # The Monte Carlo's own error is given to the product: a hundredth of the target.
        excess = np.cumsum(self.outages() - 1.01 * TARGET)
        return excess.max(initial=0) / (1.01 * (true_outage(1.0) - TARGET) * reach)
