"""A closed-loop simulation written to SigMF, with the primary's true bursts as annotations."""

import shutil
import threading
from collections.abc import Callable
from contextlib import closing

from sdr_cr.config import Settings
from sdr_cr.errors import InputError, RunError
from sdr_cr.receiver.algorithms import Algorithms
from sdr_cr.runtime.inputs import run_metadata
from sdr_cr.simulation.loop import ClosedLoop, load_kernels
from sdr_cr.simulation.score import Score
from sdr_cr.storage.recorder import Recorder, recording_paths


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
    progress(0)
    with closing(Recorder(name, loop.air.info, extra, threading.Event(), patient=True)) as recorder:
        for decision, truth in loop.frames(frames):
            for start, stop in truth.spans:
                fields = {"sdr_cr:frame": truth.frame, "sdr_cr:power_scale": truth.power_scale}
                recorder.annotate(decision.start_sample + start, stop - start, "primary", fields)
            progress(truth.frame + 1)
    if error := recorder.spool.failure():
        raise RunError(error)
    return loop.score
