"""Compiling, or loading from the cache, every kernel that a run will call."""

from typing import Any

import numpy as np

from sdr_cr.arrays import Complex, Real, empty_samples
from sdr_cr.config import Settings
from sdr_cr.dsp.channeliser import Channeliser
from sdr_cr.dsp.equaliser import Equaliser
from sdr_cr.dsp.excerpt import Excerpt
from sdr_cr.dsp.moments import Moments
from sdr_cr.dsp.pilot import warm_up_pilot
from sdr_cr.dsp.tiles import PEAK, SPAN, aim, along_and_across, find_cut, judge_tiles
from sdr_cr.dsp.weights import (
    blend,
    mean_power,
    minimum_variance,
    overlap,
    shrink,
    whiten,
    whitened_modes,
)
from sdr_cr.dsp.window import measure_window
from sdr_cr.frame import FrameLayout
from sdr_cr.jit.aside import Step, run_with_help
from sdr_cr.receiver.detectors import BUILT_IN, Window
from sdr_cr.receiver.ledger.evidence import record_frame
from sdr_cr.receiver.ledger.ledger import warm_up_ledger
from sdr_cr.receiver.ledger.records import FRAME
from sdr_cr.receiver.quality import warm_up_meter
from sdr_cr.receiver.sensor import warm_up_sensor
from sdr_cr.theory.beamformer import best_beam, lemma2_rate
from sdr_cr.theory.paper.beamformer import chord_beam


def warm_up(settings: Settings, layout: FrameLayout, sample_type: np.dtype[Any]) -> None:
    """Call each kernel once, with the types that the run will use, so that no frame waits."""
    size, has_pilot = layout.channels, len(layout.pilot) > 0
    steps = [Step(_samples, (size, stored)) for stored in sorted({sample_type.name, "complex64"})]
    steps += [Step(warm_up_sensor), Step(_window, (settings.sensing.detector,))]
    if layout.subbands > 1:
        steps += [Step(_subbands)]
    # With no pilot, a frame may show no covariance of its own, and falls back on the long run's.
    if not layout.listen and (settings.beam.interference != "frame" or not has_pilot):
        steps += [Step(_long_run_beam)]
    if settings.design.model == "paper":
        steps += [Step(_paper_beam)]
    if not layout.listen:
        steps += [Step(_watch)] + [Step(_cut)] * (settings.transmitter.reaction_s is not None)
    steps += [Step(_weights)]
    if not layout.listen:
        steps += [Step(warm_up_meter)]
    if has_pilot:
        steps += [Step(warm_up_pilot)]
    if not layout.listen:
        steps += [Step(warm_up_ledger)]
    run_with_help(steps)


def _samples(channels: int, stored: str) -> None:
    """These kernels alone depend on the stored type, and the sweep on the number of channels."""
    samples, excerpt = empty_samples(2, channels, np.dtype(stored)), Excerpt(channels)
    Moments(channels).add(samples, last=True)
    excerpt.add(samples, last=True)


def _ones() -> tuple[Real, Complex, Complex]:
    """Return a real vector, a complex vector and a matrix, for one antenna."""
    return np.ones(1), np.ones(1, np.complex128), np.ones((1, 1), np.complex128)


def _window(detector: str) -> None:
    floors, _, matrix = _ones()
    sums, sensed = np.ones((2, 1), np.complex128), np.zeros(1, np.intp)
    measure_window(sums, 2, True, sensed, matrix, floors, matrix.copy(), matrix.copy())
    BUILT_IN[detector].statistic(Window(matrix, 1.0, 1.0, lambda: matrix.astype(np.complex64)))


def _subbands() -> None:
    samples = np.ones((64, 1), np.complex64)
    Channeliser(2, 1).split(samples)
    equaliser = Equaliser(samples[:0, 0], 2)
    equaliser.apply(np.zeros((equaliser.taps, 1), complex), samples, 0, samples[:, 0].copy())


def _long_run_beam() -> None:
    values, channel, vectors = _ones()
    best_beam(values, vectors, channel, 0.5, channel.copy())
    lemma2_rate(1.0, 1.0, 0.5)


def _paper_beam() -> None:
    values, channel, _ = _ones()
    chord_beam(values, channel, 0.5, 0.5)


def _watch() -> None:
    _, channel, matrix = _ones()
    spans, peaks, tiles = np.zeros(2, SPAN), np.zeros(2, PEAK), np.ones((2, 1, 1), np.complex128)
    aim(channel, matrix, channel.copy())
    along_and_across(matrix, matrix, channel)
    judge_tiles(tiles[:1], 16, 16, matrix, channel, (0.0,) * 7, 1, spans, peaks[:1], tiles[1])
    record_frame(
        np.zeros(1, FRAME),
        0,
        spans,
        (1, 1),
        (0,) * 5,
        1.0,
        (0.0,) * 4,
        1.0,
        channel,
        matrix,
        peaks,
        tiles,
    )


def _cut() -> None:
    find_cut(np.zeros(1, SPAN), 1, 0, 0, 1.0, 1.0, 1.0)


def _weights() -> None:
    _, channel, matrix = _ones()
    values, vectors = whitened_modes(matrix, matrix, 1.0)
    blend(matrix, 1.0, matrix, mean_power(matrix, matrix))
    overlap(channel, whiten(matrix, channel, 1.0, True))
    shrink(values, 10.0, 1.0)
    minimum_variance(values, vectors, channel, channel.copy())
