"""The whole pipeline with 64 sub-bands, against a bare FFT of the same samples."""

import numpy as np
import scipy.fft

from benchmarks.common import NOISE_DBFS, timed, verdict, write_air
from benchmarks.throughput import product_s

RATE_HZ, CHANNELS, SUBBANDS = 25e6, 4, 64
FRAME_S, FRAMES, REPEATS = 0.1, 2, 8
ROUNDS = 3
TARGET_SHARE = 0.35


def bare_fft(path):
    samples = np.memmap(path, np.complex64, "r")
    for piece in samples.reshape(-1, 125, SUBBANDS, CHANNELS):  # pieces that fit the cache
        scipy.fft.fft(piece, axis=1)


def run(folder):
    values = {
        "source.rate_hz": RATE_HZ,
        "source.channels": CHANNELS,
        "band.subbands": SUBBANDS,
        "frame.duration_s": FRAME_S,
        "sensing.duration_s": 64 * SUBBANDS / RATE_HZ,
        "simulation.noise_dbfs": NOISE_DBFS,
        "sensing.noise_dbfs": NOISE_DBFS,
    }
    path = folder / "wide.cf32"
    write_air(path, values, FRAMES, REPEATS)
    pairs = [(product_s(path, values), timed(lambda: bare_fft(path))) for _ in range(ROUNDS)]
    own, bare = FRAMES * REPEATS * FRAME_S * RATE_HZ / 1e6 / np.median(pairs, axis=0)
    print(f"{CHANNELS} channels in {SUBBANDS} sub-bands: {own:.1f} MS/s; a bare FFT: {bare:.0f}")
    return [
        verdict(f"{own / bare:.0%} of the FFT, for {TARGET_SHARE:.0%}", own >= TARGET_SHARE * bare),
        verdict(f"keeps up with {RATE_HZ / 1e6:g} MS/s", own >= RATE_HZ / 1e6),
    ]
