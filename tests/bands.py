"""Bands made with NumPy alone, and a receiver that listens to them."""

import numpy as np

from sdr_cr import Receiver, load_settings
from tests.support import gaussian

FRAME = 1000
NOISE = 0.01  # amplitude: -40 dBFS
LISTEN = {"source.rate_hz": 1e6, "frame.duration_s": 0.001, "frame.listen": True}
PINNED = {"sensing.noise_dbfs": -40}


def band(busy, channels=1, snr_db=15, seed=0):
    """Return ``(frames, FRAME, channels)``: noise, and one unfaded primary where `busy` says."""
    rng, busy = np.random.default_rng(seed), np.asarray(busy, float)
    steering = np.exp(2j * np.pi * rng.random(channels)) * 10 ** (snr_db / 20)
    primary = gaussian(rng, len(busy), FRAME, 1) * busy[:, None, None] * steering
    return NOISE * (gaussian(rng, len(busy), FRAME, channels) + primary)


def listener(channels=1, noise=None, **values):
    values = {key.replace("__", "."): value for key, value in values.items()}
    settings = load_settings(None, LISTEN | {"source.channels": channels} | values)
    return Receiver(settings, noise=None if noise is None else noise.reshape(-1, channels))


def measured(channels=1, **values):
    """A listener whose noise reference was measured on a quiet band."""
    return listener(channels, band([0] * 100, channels, seed=99), **values)


def hear(receiver, frames):
    return receiver.feed(frames.reshape(-1, frames.shape[-1]))


def calls(decisions):
    return np.array([decision.occupancy for decision in decisions])


def write_capture(path, frames):
    """Write cf32, and return the arguments that replay it as `listener` would."""
    frames.astype(np.complex64).tofile(path)
    flags = ["--rate", "1e6", "--channels", frames.shape[-1], "--listen"]
    return ["replay", path, *flags, "--set", "frame.duration_s=1ms"]
