"""Simulated air for a modem in another process, such as flowgraphs/ofdm_link.grc.

    python examples/packets/sockets.py

It stands in for `sdr-cr transmit --feed` and `sdr-cr run --data-out` with their radios, and serves
their own sockets. The air waits for each payload, so a slow modem loses no frame. Ctrl-C ends it.
"""

import argparse
import contextlib
import time

import numpy as np
from loop import SETTINGS, Loop, gaussian

import sdr_cr

# The two commands' own servers. They are not public, and a modem needs only their sockets.
from sdr_cr.runtime.data_out import DataPublisher
from sdr_cr.transmitter.feed_server import FeedServer
from sdr_cr.wire.server import Server

LINK = {"secondary.snr_db": 20.0}  # GNU Radio's OFDM link has no error correction


class AwaitedFeed:
    """Holds the loop until the modem has queued a payload."""

    def __init__(self, feed):
        self._feed, self.queued = feed, 0
        self.reports = feed.reports

    @property
    def room_samples(self):
        return self._feed.room_samples

    def put(self, samples, timeout_s):
        number = self._feed.put(samples, timeout_s)
        if number is not None:
            self.queued = number + 1
        return number


def primary_frames(loop):
    """Yield each frame's samples of a noise-like primary that comes and goes when it likes."""
    rng, link = np.random.default_rng(0), loop.settings.primary
    mean_on = link.mean_on_s * loop.rate_hz
    coming = np.zeros(0, np.complex64)
    while True:
        while len(coming) < loop.frame_samples:
            off, on = rng.exponential([mean_on * (1 - link.activity) / link.activity, mean_on])
            coming = np.concatenate(
                [coming, np.zeros(int(off), coming.dtype), gaussian(rng, int(on))]
            )
        frame, coming = np.split(coming, [loop.frame_samples])
        yield frame


def serve(feed_endpoint, data_endpoint, finished=lambda: False):
    """Carry payloads until `finished` says so. Return the count of bursts, and of their onsets."""
    loop = Loop(sdr_cr.load_settings(None, SETTINGS | LINK))
    feed, primary = AwaitedFeed(loop.feed), primary_frames(loop)
    bursts = onsets = 0
    with (
        contextlib.closing(Server(None, False)) as server,
        contextlib.closing(FeedServer(feed, feed_endpoint, None, False)),
    ):
        publisher = DataPublisher(server, data_endpoint)
        loop.frame()  # its decision tells the modem how much fits in a burst
        while not finished():
            if feed.queued <= bursts:
                time.sleep(0.005)
                continue
            frame = loop.frame(next(primary))
            publisher.frame(frame.data)
            bursts += 1 if frame.on_air.any() else 0
            onsets += 0 if frame.data.onset_index is None else 1
    return bursts, onsets


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--feed", default="tcp://127.0.0.1:5760", metavar="ENDPOINT")
    parser.add_argument("--data-out", default="tcp://127.0.0.1:5761", metavar="ENDPOINT")
    arguments = parser.parse_args()
    try:
        serve(arguments.feed, arguments.data_out)
    except sdr_cr.SdrCrError as error:
        parser.error(str(error))
    except KeyboardInterrupt:
        pass


if __name__ == "__main__":
    main()
