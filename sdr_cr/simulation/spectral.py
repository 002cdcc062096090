"""The truth of a frame across frequency: what each primary met, and the rate at each frequency."""

import math
from bisect import bisect_right
from itertools import pairwise

import numpy as np
from scipy import fft

from sdr_cr.arrays import Complex, Complex64, Real
from sdr_cr.simulation.air import Truth
from sdr_cr.simulation.multipath import Taps
from sdr_cr.simulation.scene import Extent, Scene
from sdr_cr.simulation.traffic import on_samples

# The rate is a mean over this many frequencies, which resolve the shaping filter's transitions.
_POINTS_PER_SUBBAND, _LEAST_POINTS = 16, 512
# A moving secondary's channel is taken at the middles of stretches this short. Past the limit they
# no longer follow each fade, but are still a fair sample.
_STRETCHES_PER_DOPPLER_CYCLE, _MOST_STRETCHES = 32, 64


def densities(sent: Complex64, extents: list[Extent]) -> Real:
    """Return the mean density of ``(n,)`` samples in each band. Their ends' clicks are in it."""
    if not sent.any():
        return np.zeros(len(extents))
    points = fft.next_fast_len(2 * len(sent))  # without the zeros, the ends would meet
    powers = np.abs(fft.fft(sent, points)) ** 2 / len(sent)
    return np.array([np.average(powers, weights=each.bin_shares(points)) for each in extents])


def _rising(taps: Taps, points: int) -> Complex64:
    """Return ``(M, points)`` gains at the middles of equal cells, from -rate/2 upward."""
    return np.asarray(fft.fftshift(taps.response(points, 0.5), axes=1))


def frame_rate(
    scene: Scene, truth: Truth, weights: list[tuple[int, Complex]], noise_colour: float
) -> float:
    """Return the mean of log2(1 + SINR) over the band and the whole frame, in bit/s/Hz.

    `weights` are ``(B, M)``, for channels of equal gain, and each holds from its sample of the
    frame on. The first starts with the data.
    """
    if scene.burst is None:
        return 0.0
    length, starts = len(scene.sent), [start for start, _ in weights]
    points = max(_POINTS_PER_SUBBAND * len(weights[0][1]), _LEAST_POINTS)
    shaping = Taps(scene.burst.taps[:, None].astype(np.complex128))
    shape = _rising(shaping, points)
    direct = _rising(scene.direct, points) * shape * scene.burst.peak_gain
    others = [
        (each.spans, _rising(each.taps, points) * np.sqrt(each.extent.shares(points)))
        for each in scene.primaries
        if each.spans
    ]
    turns = np.exp(2j * np.pi * ((np.arange(points) + 0.5) / points - 0.5))
    noise = truth.noise_power * (1 - noise_colour**2) / np.abs(turns - noise_colour) ** 2
    switches = {edge for spans, _ in others for span in spans for edge in span}
    if scene.rays is not None:
        stretches = _STRETCHES_PER_DOPPLER_CYCLE * length * scene.rays.shifts.max()
        switches.update(
            range(0, length, math.ceil(length / np.clip(stretches, 1, _MOST_STRETCHES)))
        )
    edges = sorted(x for x in {*starts, *switches, truth.cut_sample, length} if x >= starts[0])
    total = 0.0
    for start, stop in pairwise(edges):
        if scene.rays is not None:
            direct = scene.rays.at((start + stop) // 2).T * shape * scene.burst.peak_gain
        chosen = weights[bisect_right(starts, start) - 1][1]
        w = np.repeat(chosen.conj().T, points // len(chosen), axis=1)
        signal = np.abs((w * direct).sum(axis=0)) ** 2
        if start >= truth.cut_sample:
            signal *= truth.cut_power_scale / truth.power_scale
        unwanted = noise * (np.abs(w) ** 2).sum(axis=0)
        for spans, channel in others:
            if on_samples(spans, start, stop):
                unwanted += np.abs((w * channel).sum(axis=0)) ** 2
        sinr = np.divide(signal, unwanted, out=np.zeros(points), where=unwanted > 0)
        total += (stop - start) * float(np.log2(1 + sinr).mean())
    return total / length
