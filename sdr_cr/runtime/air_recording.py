"""A closed-loop simulation written to SigMF, with the primary's true bursts as annotations."""

import shutil
import threading
from collections.abc import Callable
from contextlib import closing

import numpy as np

from sdr_cr.config import Settings
from sdr_cr.errors import InputError, RunError
from sdr_cr.receiver.algorithms import Algorithms
from sdr_cr.runtime.inputs import run_metadata
from sdr_cr.simulation.air import Truth
from sdr_cr.simulation.loop import ClosedLoop, load_kernels
from sdr_cr.simulation.scene import Extent
from sdr_cr.simulation.score import Score
from sdr_cr.storage.recorder import Fields, Recorder, recording_paths


def record_air(
    settings: Settings,
    frames: int,
    name: str,
    algorithms: Algorithms,
    progress: Callable[[int], None],
) -> Score:
    load_kernels(settings)
    loop = ClosedLoop(settings, 0, lambda samples: recorder.samples(samples), algorithms)
    length = loop.receiver.layout.frame_samples
    size_bytes = 8 * frames * length * loop.air.info.channels
    if size_bytes > shutil.disk_usage(recording_paths(name)[0].parent).free:
        raise InputError(
            f"{frames:,} frames take {size_bytes / 1e9:.1f} GB, more than is free. Lower --frames."
        )
    extra = run_metadata(settings, loop.receiver.state().reference)
    centre_hz = loop.air.info.frequency_hz or 0.0
    progress(0)
    with closing(Recorder(name, loop.air.info, extra, threading.Event(), patient=True)) as recorder:
        for decision, truth in loop.frames(frames):
            for start, stop, extent in _bursts(truth):
                allowed = np.array(decision.subband_power_scale or [decision.power_scale])
                fields: Fields = {
                    "core:freq_lower_edge": centre_hz + extent.low * decision.rate_hz,
                    "core:freq_upper_edge": centre_hz + extent.high * decision.rate_hz,
                    "sdr_cr:frame": truth.frame,
                    "sdr_cr:power_scale": float(allowed[extent.shares(len(allowed)) > 0].max()),
                }
                recorder.annotate(decision.start_sample + start, stop - start, "primary", fields)
            progress(truth.frame + 1)
    if error := recorder.spool.failure():
        raise RunError(error)
    return loop.score


def _bursts(truth: Truth) -> list[tuple[int, int, Extent]]:
    """Return the start, the end and the band of each burst in this frame, in order of start."""
    if truth.scene is None:
        return [(*span, Extent()) for span in truth.spans]
    return sorted((*span, each.extent) for each in truth.scene.primaries for span in each.spans)
