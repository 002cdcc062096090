"""GNU Radio's DVB-T link as the primary, with its own lost transport packets as the score.

    python examples/packets/dvbt.py
    python examples/packets/dvbt.py --mean-on-s 1

It measures the link's loss curve, states it with a packet's length, and runs with no feedback.
The primary is on a cable, at the loop's sample rate. GNU Radio runs in dvbt_modem.py.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from loop import SETTINGS, Loop, gaussian, write_loss_curve

import sdr_cr

PYTHON = "/usr/bin/python3"  # the one that has GNU Radio
PACKET_BYTES, SYNC_BYTE = 188, 0x47
SUPERFRAME_PACKETS, SUPERFRAME_SAMPLES = 252, 272 * 2112  # 272 symbols, each with its guard
INTERLEAVER_PACKETS = 12  # the outer interleaver spreads a packet's bytes over so many
# A hit can break the receiver's lock, and it then waits for the next superframe. That wait, with
# the interleaver's span, is the unit which is lost whole.
HIT_SAMPLES = SUPERFRAME_SAMPLES * (1 + INTERLEAVER_PACKETS / SUPERFRAME_PACKETS)
# At each end these are not scored: the receiver is locking, or they stay in its buffers.
UNSCORED_PACKETS = SUPERFRAME_PACKETS + 2 * INTERLEAVER_PACKETS
SINRS_DB = np.arange(4.0, 6.6, 0.5)  # from where it loses most packets to where it loses none
CURVE_PACKETS = 5000  # losses come a dozen at a time, so 2 % of these is eight events
# It is healthy alone, and our peak power is 5 dB over its signal.
LINK = {
    "primary.fading": "none",
    "primary.antennas": 1,
    "primary.snr_db": 15.0,
    "primary.inr_db": 20.0,
}
ACTIVITY = 0.5  # of a primary that pauses


class Dvbt:
    """One stream of random transport packets, and `samples` of it at unit mean power."""

    def __init__(self, folder, packets, rng, python=PYTHON):
        self._folder, self._python = Path(folder), python
        stream = rng.integers(256, size=(packets + 2 * UNSCORED_PACKETS, PACKET_BYTES), dtype="u1")
        stream[:, 0] = SYNC_BYTE
        self._scored = {packet.tobytes() for packet in stream[UNSCORED_PACKETS:-UNSCORED_PACKETS]}
        self.samples = self._through("send", stream, np.complex64)
        self.samples /= self.samples.std()

    def loss(self, heard):
        """Return the share of the packets that its receiver does not give back whole."""
        stream = self._through("receive", np.asarray(heard, np.complex64), np.uint8).tobytes()
        came = {stream[k : k + PACKET_BYTES] for k in range(0, len(stream), PACKET_BYTES)}
        return len(self._scored - came) / len(self._scored)

    def loss_curve(self, rng, sinrs_db=SINRS_DB):
        """Return each SINR with its loss. After the FFT, our white payload is as noise is."""
        noise = gaussian(rng, len(self.samples))
        return [(x, self.loss(self.samples + 10 ** (-float(x) / 20) * noise)) for x in sinrs_db]

    def _through(self, direction, values, dtype):
        source, sink = self._folder / "in", self._folder / "out"
        values.tofile(source)
        script = Path(__file__).with_name("dvbt_modem.py")
        command = [self._python, "-I", script, direction, source, sink]
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode:
            raise OSError(f"GNU Radio failed under {self._python}:\n{done.stderr}")
        return np.fromfile(sink, dtype)


def frames_on_air(loop, mean_on_s, rng):
    """Yield, for each frame, which of its samples the primary is on in."""
    coming = np.zeros(0, bool)
    while True:
        while len(coming) < loop.frame_samples:
            lengths = [0, loop.frame_samples]
            if mean_on_s is not None:
                lengths = rng.exponential(mean_on_s * loop.rate_hz, 2) * [1 / ACTIVITY - 1, 1]
            coming = np.append(coming, np.repeat([False, True], np.ceil(lengths).astype(int)))
        on, coming = np.split(coming, [loop.frame_samples])
        yield on


class Result(NamedTuple):
    target: float
    loss: float
    frames: int
    mean_power: float  # the secondary's, as a share of its peak


def measure(link, loss_curve, seed=0, mean_on_s=None, hit_samples=HIT_SAMPLES):
    """Send the stream beside the loop. In a pause its receiver stands still, and keeps its lock."""
    stated = {
        "primary.loss_curve": str(loss_curve),
        "primary.packet_s": hit_samples / SETTINGS["source.rate_hz"],
        "primary.mean_on_s": mean_on_s,
    }
    settings = sdr_cr.load_settings(None, SETTINGS | LINK | stated)
    loop, (traffic, noise, data) = Loop(settings, seed), np.random.default_rng([seed, 3]).spawn(3)
    own, leak = 10 ** (settings.primary.snr_db / 20), 10 ** (settings.primary.inr_db / 20)
    heard, done, powers = link.samples.copy(), 0, []
    payload = np.exp(0.5j * np.pi * data.integers(4, size=loop.frame_samples))  # white QPSK
    for on in frames_on_air(loop, mean_on_s, traffic):
        where = np.flatnonzero(on)[: len(heard) - done]
        span, sent = slice(done, done + len(where)), np.zeros(loop.frame_samples, np.complex64)
        sent[where] = link.samples[span]
        loop.feed.put(payload)
        ours = loop.frame(sent).on_air
        heard[span] += (leak * ours[where] + gaussian(noise, len(where))) / own
        powers.append(np.mean(np.abs(ours) ** 2))
        if (done := span.stop) == len(heard):
            break
    target = settings.primary.outage_target
    return Result(target, link.loss(heard), len(powers), float(np.mean(powers)))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--packets", type=int, default=10_000, help="each takes 2.3 ms")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--mean-on-s", type=float, help="of its bursts; absent: it is always on")
    parser.add_argument("--loss-curve", default="dvbt.csv", help="measured, unless it exists")
    parser.add_argument("--python", default=PYTHON, help="the one that has GNU Radio")
    arguments = parser.parse_args()
    if arguments.packets < 1:
        parser.error("--packets must be 1 or more")
    rng, curve = np.random.default_rng(arguments.seed), Path(arguments.loss_curve)
    try:
        with tempfile.TemporaryDirectory() as folder:
            if not curve.exists():
                probe = Dvbt(folder, CURVE_PACKETS, rng.spawn(1)[0], arguments.python)
                write_loss_curve(curve, probe.loss_curve(rng.spawn(1)[0]))
            link = Dvbt(folder, arguments.packets, rng, arguments.python)
            one = measure(link, curve, arguments.seed, arguments.mean_on_s)
    except (OSError, sdr_cr.InputError) as error:
        parser.error(str(error))
    print(f"DVB-T lost {one.loss:.2%} of its packets, against a target of {one.target:.0%}.")
    print(f"In {one.frames:,} frames our mean power was {one.mean_power:.1%} of the peak.")


if __name__ == "__main__":
    main()
