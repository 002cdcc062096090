"""What sub-bands deliver in closed loop: the rate under multipath, and with narrow primaries."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import signal

from benchmarks.common import verdict
from sdr_cr.config import load_settings
from sdr_cr.receiver.algorithms import Algorithms
from sdr_cr.simulation.loop import ClosedLoop

FRAMES = 101  # one for each packet of the measured channels
CHANNELS = Path(__file__).resolve().parents[2] / "shared/channels/wifi_3x2.npy"
RATE_HZ = 20e6
POINTS = 512  # frequencies at which a known channel is judged
# Antennas, and the delay in samples over which the taps' power falls by a factor of e.
PROFILES = ((4, 0.25), (4, 1), (4, 4), (2, 1))
# The primary is always on, and too far away to be harmed, so the secondary has its peak power.
ALWAYS_ON = {
    "source.rate_hz": RATE_HZ,
    "primary.activity": 1.0,
    "primary.inr_db": -40,
    "secondary.correlation": 0.0,
    "secondary.inr_db": 20,
}
THREE_PRIMARIES = {
    "source.rate_hz": 3.2e6,
    "frame.duration_s": 0.005,
    "primary.activity": 0.5,
    # In the middle of one of 16 sub-bands, on an edge, and a little over an edge.
    "simulation.primaries": [
        {"offset_hz": offset_hz, "bandwidth_hz": 100e3} for offset_hz in (-1100e3, 200e3, 970e3)
    ],
}


class Rates(NamedTuple):
    """In bit/s/Hz, while data is sent."""

    known: float  # with the same channels known, and the same sub-bands
    weights: float  # from the truth and the receiver's weights
    output: float  # from the receiver's output and the payload alone


def known_rate(direct, primary, subbands):
    """Return the rate of the best-SINR weights for each sub-band, given ``(..., n, M)`` taps."""
    lags, frequencies = np.arange(direct.shape[-2]), (np.arange(POINTS) + 0.5) / POINTS - 0.5
    turns = np.exp(-2j * np.pi * np.outer(frequencies, lags))
    shape = (-1, POINTS // subbands, direct.shape[-1])
    own, other = ((turns @ taps).reshape(shape) for taps in (direct, primary))
    wanted, unwanted = (x.swapaxes(-1, -2) @ x.conj() / shape[1] for x in (own, other))
    values, vectors = np.linalg.eig(np.linalg.solve(unwanted + np.eye(shape[2]), wanted))
    weights = np.take_along_axis(vectors, values.real.argmax(axis=1)[:, None, None], axis=2).conj()
    return float(np.log2(1 + abs(own @ weights) ** 2 / (1 + abs(other @ weights) ** 2)).mean())


def table_rate(antennas, decay_samples, subbands, draws=1000):
    """Return the mean of `known_rate` at 10 and 20 dB, over channels that are drawn here."""
    powers = np.exp(-np.arange(math.ceil(12 * decay_samples)) / decay_samples)
    white = np.random.default_rng(0).normal(size=(2, draws, len(powers), 2 * antennas))
    taps = white.view(complex) * np.sqrt(powers / powers.sum() / 2)[:, None]
    return known_rate(taps[0] * 10**0.5, taps[1] * 10, subbands)


def drawn_air(antennas, decay_samples):
    ratio = math.exp(-1 / decay_samples)
    spread_s = math.sqrt(ratio) / (1 - ratio) / RATE_HZ
    return ALWAYS_ON | {"source.channels": antennas, "simulation.delay_spread_s": spread_s}


def measured_air(path):
    values = {"source.channels": 3, "simulation.channel_file": path, "secondary.snr_db": 20}
    return ALWAYS_ON | values


def output_rate(payload, output, subbands):
    """Return the rate at each frequency's coherence, less the bias of so few segments."""
    count, points = min(len(payload), len(output)), max(4 * subbands, 128)
    _, shares = signal.coherence(
        payload[:count], output[:count], nperseg=points, noverlap=0, detrend=False
    )
    return float(-np.log2(1 - shares).mean() - 1 / (count // points - 1) / math.log(2))


def rates(values, subbands, frames):
    """Run frames that are just long enough for the default pilot."""
    chosen = {"band.subbands": subbands, "frame.duration_s": 800 * max(subbands, 16) / RATE_HZ}
    outputs = []
    algorithms = Algorithms(on_frame=lambda decision, beam, output: outputs.append(output))
    loop = ClosedLoop(load_settings(None, values | chosen), algorithms=algorithms)
    known, heard, data_share = [], [], []
    for decision, truth in loop.frames(frames):
        scene, output = truth.scene, outputs.pop()
        known.append(known_rate(scene.direct.values, scene.primaries[0].taps.values, subbands))
        heard.append(output_rate(scene.payload, output, subbands) if output.any() else 0.0)
        overhead = decision.sensing_samples + decision.guard_samples + decision.pilot_samples
        data_share.append(1 - overhead / decision.frame_samples)
    scored = loop.score.estimates()["rate"].mean / np.mean(data_share)
    return Rates(np.mean(known), scored, np.mean(heard))


def narrow_primaries(subbands, frames, more=None):
    values = THREE_PRIMARIES | {"band.subbands": subbands} | (more or {})
    loop = ClosedLoop(load_settings(None, values))
    for _ in loop.frames(frames):
        pass
    return loop.score.estimates()


def holds(outage, target=0.02):
    """Whether it is within three standard errors of the target, or under; the interval is two."""
    return outage.mean - 1.5 * (outage.mean - outage.low) <= target


def _multipath():
    print(f"Rate while data is sent, in bit/s/Hz, over {FRAMES} frames")
    for antennas, decay_samples in PROFILES:
        for subbands in (16, 64):
            table = table_rate(antennas, decay_samples, subbands)
            found = rates(drawn_air(antennas, decay_samples), subbands, FRAMES)
            # The same channels, known, take out the luck of so few draws.
            yield verdict(
                f"{antennas} antennas, decay {decay_samples:g}, {subbands} sub-bands: table "
                f"{table:.2f}; {_compared(found)}",
                min(found.weights, found.output) >= 0.9 * found.known,
            )
    if not CHANNELS.exists():
        print(f"  There is no {CHANNELS}, so measured channels are left out.")
        return
    for subbands in (16, 64):
        found = rates(measured_air(CHANNELS), subbands, FRAMES)
        text = f"measured channels, {subbands} sub-bands: {_compared(found)}"
        yield verdict(text, min(found.weights, found.output) >= 0.95 * found.known)


def _compared(found):
    return (
        f"known {found.known:.2f}, weights {found.weights:.2f} ({found.weights / found.known:.1%}),"
        f" output {found.output:.2f} ({found.output / found.known:.1%})"
    )


def _narrow():
    print(f"Three primaries of 100 kHz in 3.2 MHz, over {10 * FRAMES} frames; the target is 2 %")
    whole, split = (narrow_primaries(subbands, 10 * FRAMES) for subbands in (1, 16))
    for name, found in (("one band", whole), ("16 sub-bands", split)):
        outages = ", ".join(f"{found[f'outage_{k}'].mean:.2%}" for k in (1, 2, 3))
        print(f"  {name}: outages {outages}; rate {found['rate'].mean:.2f}")
    yield verdict("each outage holds", all(holds(split[f"outage_{k}"]) for k in (1, 2, 3)))
    gain = split["rate"].mean / whole["rate"].mean
    yield verdict(f"{gain:.2f} times the whole band's rate, of 1.3", gain >= 1.3)


def run(_):
    return [*_multipath(), *_narrow()]
