"""Compiling, or loading from the cache, every kernel that a run will call."""

from typing import Any

import numpy as np

from sdr_cr.arrays import empty_samples
from sdr_cr.config import Settings
from sdr_cr.dsp.channeliser import Channeliser
from sdr_cr.dsp.clipping import count_clipped
from sdr_cr.dsp.equaliser import Equaliser
from sdr_cr.dsp.moments import Moments
from sdr_cr.dsp.pilot import warm_up_pilot
from sdr_cr.dsp.tiles import aim, along_and_across, judge_tiles, tally_spans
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
from sdr_cr.jit.aside import compiling_aside
from sdr_cr.receiver.detectors import BUILT_IN, Window
from sdr_cr.receiver.quality import warm_up_meter
from sdr_cr.receiver.sensor import warm_up_sensor
from sdr_cr.theory.beamformer import best_beam, lemma2_rate
from sdr_cr.theory.paper.beamformer import chord_beam


def warm_up(settings: Settings, layout: FrameLayout, sample_type: np.dtype[Any]) -> None:
    """Call each kernel once, with the types that the run will use, so that no frame waits."""
    if len(layout.pilot):
        with compiling_aside(warm_up_pilot):  # the search takes as long to compile as all the rest
            _warm_up_rest(settings, layout, sample_type)
        warm_up_pilot()
    else:
        _warm_up_rest(settings, layout, sample_type)


def _warm_up_rest(settings: Settings, layout: FrameLayout, sample_type: np.dtype[Any]) -> None:
    size = layout.channels
    pilot = np.ones((64, size), np.complex64)
    moments = Moments(size)
    for stored in {sample_type, np.dtype(np.complex64)}:
        moments.add(empty_samples(2, size, stored), last=True)
    count_clipped(np.zeros(2, np.float32))
    warm_up_sensor(np.dtype(np.complex64) if layout.subbands > 1 else sample_type)
    identity, channel = np.eye(size, dtype=np.complex128), np.ones(size, np.complex128)
    sensed = np.arange(size, dtype=np.intp)
    floors, scratch = np.ones(size), identity.copy()
    measure_window(moments.sums, 2, True, sensed, identity, floors, scratch, scratch.copy())
    BUILT_IN[settings.sensing.detector].statistic(Window(identity, 1.0, 1.0, lambda: pilot))
    values, vectors = whitened_modes(identity, identity, 1.0)
    blend(identity, 1.0, identity, mean_power(identity, identity))
    if not layout.listen:
        warm_up_meter()
        states, ends = np.zeros(2, np.int8), np.zeros(2, np.int64)
        aim(channel, identity, channel.copy())
        along_and_across(identity, identity, channel)
        overlap(channel, channel)
        judge_tiles(
            identity[None],
            16,
            16,
            identity,
            channel.copy(),
            *(0.0, 0.0, 0.0, 0.0, 0.0),
            1,
            states,
            ends,
        )
        tally_spans(states, ends, 1, 0, 1)
    if layout.subbands > 1:
        Channeliser(2, size).split(pilot)
        equaliser = Equaliser(pilot[:0, 0], 2)
        equaliser.apply(np.zeros((equaliser.taps, size), complex), pilot, 0, pilot[:, 0].copy())
    whiten(identity, channel, 1.0, True)
    shrink(values, 10.0, 1.0)
    minimum_variance(values, vectors, channel, channel.copy())
    # With no pilot, a frame may show no covariance of its own, and falls back on the long run's.
    if not layout.listen and (settings.beam.interference != "frame" or not len(layout.pilot)):
        best_beam(values, vectors, channel, 0.5, channel.copy())
        lemma2_rate(1.0, 1.0, 0.5)
    if settings.design.model == "paper":
        chord_beam(values, channel, 0.5, 0.5)
