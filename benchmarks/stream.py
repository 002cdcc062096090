"""The ZeroMQ source on short messages, against a loop that only receives them.

Another process sends what a GNU Radio PUSH sink with Pass Tags sends, over loopback TCP, as fast as
the messages are taken. The source and the bare loop take turns.
"""

import statistics
import struct
import subprocess
import sys
import time
from contextlib import closing, contextmanager

import numpy as np
import zmq

from benchmarks.common import verdict
from sdr_cr.config.radio import SourceSettings
from sdr_cr.sources.live import open_live

MESSAGE_SAMPLES = 1024
MESSAGES, UNTIMED_MESSAGES = 40_000, 3000  # the first ones wait for the link, or sit in its queues
ROUNDS = 5
RATE_HZ = 100e6  # high enough that the source cuts no message into blocks
TIMEOUT_S = 30
TAG_HEADER = struct.Struct("=HBQQ")  # magic, version, the first item's index, the number of tags


def send(channels):
    noise = np.random.default_rng(0).normal(0, 0.01, (MESSAGE_SAMPLES, int(channels), 2))
    message = bytearray(TAG_HEADER.size) + noise.astype(np.float32).tobytes()
    with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
        socket.sndtimeo = socket.linger = 1000 * TIMEOUT_S
        print(socket.bind_to_random_port("tcp://127.0.0.1"), flush=True)
        for number in range(UNTIMED_MESSAGES + MESSAGES):
            TAG_HEADER.pack_into(message, 0, 0x5FF0, 1, number * MESSAGE_SAMPLES, 0)
            socket.send(message)


@contextmanager
def sender(channels):
    command = [sys.executable, "-m", __name__, str(channels)]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            yield f"tcp://127.0.0.1:{int(process.stdout.readline())}"
        finally:
            process.kill()


def speed(take):
    """Return MS/s per channel, given a function that takes so many messages."""
    take(UNTIMED_MESSAGES)
    started_s = time.perf_counter()
    take(MESSAGES)
    return MESSAGES * MESSAGE_SAMPLES / (time.perf_counter() - started_s) / 1e6


def bare_loop(channels):
    with sender(channels) as endpoint, zmq.Context() as context, context.socket(zmq.PULL) as socket:
        socket.rcvtimeo = 1000 * TIMEOUT_S
        socket.connect(endpoint)

        def take(messages):
            for _ in range(messages):
                socket.recv()

        return speed(take)


def product(channels):
    settings = SourceSettings(rate_hz=RATE_HZ, channels=channels, socket="pull")
    with sender(channels) as endpoint, closing(open_live(f"zmq:{endpoint}", settings)) as source:
        deadline_s, wanted, count = time.perf_counter() + TIMEOUT_S, 0, 0

        def take(messages):
            nonlocal wanted, count
            wanted += messages * MESSAGE_SAMPLES
            while count < wanted:
                block = source.read(wanted - count)
                count += len(block.samples)
                assert not block.lost_samples
                assert len(block.samples) or time.perf_counter() < deadline_s

        return speed(take)


def run(_):
    print(f"A ZeroMQ stream of cf32 in messages of {MESSAGE_SAMPLES} samples, in MS/s per channel")
    results = []
    for channels in (1, 4):
        rounds = [(product(channels), bare_loop(channels)) for _ in range(ROUNDS)]
        own, bare = map(statistics.median, zip(*rounds, strict=True))
        print(f"  channels: {channels}; the source {own:.0f}, a bare receive loop {bare:.0f}")
        results.append(verdict(f"half the bare loop's speed: {own / bare:.0%}", own >= bare / 2))
    return results


if __name__ == "__main__":
    send(*sys.argv[1:])
