"""Both links' packets: liquid-dsp's `frame64`, which is coded QPSK at two samples a symbol."""

from collections import deque

import liquid
import numpy as np
from loop import gaussian

PAYLOAD_BYTES = 64
UNSTATED_MEAN_ON_S = 3e-3  # the primary's bursts, if no setting gives them: most miss the window
_FLUSH = np.zeros(600, np.complex64)  # pushes the last packet through the synchroniser's buffer


class Modem:
    """Sends numbered packets of random bytes, and counts those that come back whole."""

    def __init__(self, rng):
        self._rng, self._generator = rng, liquid.fg64()
        self._synchroniser = liquid.fs64(self._received)
        self.packet_samples = self._generator.frame_len
        self._awaited, self._number, self._whole = {}, 0, 0

    def send(self, count=1):
        """Return `count` packets end to end, at unit mean power."""
        packets = []
        for _ in range(count):
            header, payload = self._number.to_bytes(8), self._rng.bytes(PAYLOAD_BYTES)
            self._awaited[header], self._number = payload, self._number + 1
            packet = self._generator.execute(
                *(np.frombuffer(x, np.uint8) for x in (header, payload))
            )
            packets.append(packet / np.sqrt(np.mean(np.abs(packet) ** 2)))
        return np.concatenate(packets)

    def receive(self, samples):
        """Return how many packets in these samples pass their CRC, and are as they were sent."""
        self._whole = 0
        self._synchroniser.reset()
        self._synchroniser.execute(np.concatenate([samples, _FLUSH]))
        return self._whole

    def _received(self, context, header, payload, statistics):
        if statistics["payload"] and self._awaited.pop(bytes(header), None) == bytes(payload):
            self._whole += 1


class Secondary:
    """Fills each burst with packets."""

    def __init__(self, loop, seed=0):
        self.sent = self.delivered = 0
        self._feed, self._modem = loop.feed, Modem(np.random.default_rng([seed, 1]))
        self._queued = False

    def before_frame(self):
        if not self._queued and self._feed.room_samples:
            self._feed.put(self._modem.send(self._feed.room_samples // self._modem.packet_samples))
            self._queued = True

    def after_frame(self, data):
        for report in self._feed.reports():
            self.sent += report.sent_samples // self._modem.packet_samples
            self._queued = False
        if len(data.samples):
            self.delivered += self._modem.receive(data.samples)


class Primary:
    """Sends packets end to end, in bursts of exponential length that ignore our frames.

    Its receiver combines its antennas by maximum ratio, with its own channel known.
    """

    def __init__(self, loop, seed=0):
        self.sent = self.lost = 0
        self._link, self._frame_samples = loop.settings.primary, loop.frame_samples
        self._traffic, self._fading, self._noise, data = np.random.default_rng([seed, 2]).spawn(4)
        self._modem, self._channel = Modem(data), loop.channel
        self._mean_on = (self._link.mean_on_s or UNSTATED_MEAN_ON_S) * loop.rate_hz
        self._sending = self._heard = np.zeros(0, np.complex64)  # not yet sent; not yet decoded
        self._starts = deque()  # of the packets, counted from the first sample in `_heard`

    def before_frame(self):
        """Return what it sends in the next frame."""
        length, activity = self._modem.packet_samples, self._link.activity
        while len(self._sending) < self._frame_samples:
            pause = round(self._traffic.exponential(self._mean_on * (1 - activity) / activity))
            count = self._traffic.geometric(min(length / self._mean_on, 1))
            first = len(self._heard) + len(self._sending) + pause
            self._starts.extend(range(first, first + count * length, length))
            parts = self._sending, np.zeros(pause, np.complex64), self._modem.send(count)
            self._sending = np.concatenate(parts)
        self._frame, self._sending = np.split(self._sending, [self._frame_samples])
        return self._frame

    def after_frame(self, secondary):
        """Receive the frame under what the secondary sent, and return the count of its packets."""
        link, length, heard = self._link, self._modem.packet_samples, self._frame
        h_pp = self._channel(self._fading, link.antennas, link.snr_db, link.correlation)
        h_sp = self._channel(self._fading, link.antennas, link.inr_db, link.correlation)
        if heard.any():
            gain = np.linalg.norm(h_pp)
            leak = np.vdot(h_pp, h_sp) / gain
            heard = heard + (leak * secondary + gaussian(self._noise, len(heard))) / gain
        self._heard = np.concatenate([self._heard, heard])
        sent = whole = 0
        while self._starts and self._starts[0] + length <= len(self._heard):
            start = self._starts.popleft()
            sent, whole = sent + 1, whole + self._modem.receive(self._heard[start : start + length])
        done = max(len(self._heard) - length, 0)
        self._heard, self._starts = self._heard[done:], deque(x - done for x in self._starts)
        self.sent, self.lost = self.sent + sent, self.lost + sent - whole
        return {"sent": sent, "lost": sent - whole}
