"""Reading a source without the receiver: to record it, or to calibrate on it."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from sdr_cr.arrays import Complex64, to_complex64, to_pairs
from sdr_cr.dsp.calibration import measure_response
from sdr_cr.errors import InputError, RunError
from sdr_cr.noise.stretches import NoFloorError
from sdr_cr.noise.survey import SURVEY_VALUES, survey_array
from sdr_cr.sources.base import Block, Source
from sdr_cr.storage.calibration_file import Calibration, StoredResponse
from sdr_cr.storage.recorder import Recorder
from sdr_cr.storage.stored_noise import StoredNoise

_PATIENCE_S = 10.0


def _blocks(source: Source, count: int, stop: threading.Event) -> Iterator[Block]:
    """Yield blocks until `count` samples have come, the source ends, or `stop` is set."""
    while count > 0 and not stop.is_set() and (block := source.read(count)) is not None:
        yield replace(block, samples=block.samples[:count])
        count -= len(block.samples)


def record(
    source: Source,
    name: str,
    duration_s: float | None,
    stop: threading.Event,
    progress: Callable[[int], None],
) -> tuple[int, int]:
    """Record to SigMF, and return the number of samples and of gaps."""
    count = 1 << 62 if duration_s is None else round(duration_s * source.info.rate_hz)
    gaps = 0
    patient = source.info.on_demand
    with closing(Recorder(name, source.info, {}, stop, patient=patient)) as recorder:
        for block in _blocks(source, count, stop):
            gaps += bool(recorder.stored_samples and (block.gap or block.lost_samples))
            recorder.block(block)
            progress(recorder.stored_samples)
            if recorder.spool.error is not None:
                break
    if error := recorder.spool.failure():
        raise RunError(error)
    return recorder.stored_samples, gaps


def collect(source: Source, values: int = SURVEY_VALUES) -> Complex64:
    """Return up to two seconds of a source, as ``(n, M)``."""
    info, heard_s = source.info, time.monotonic()
    parts: list[Complex64] = []
    count = min(values // info.channels, round(2 * info.rate_hz))
    for block in _blocks(source, count, threading.Event()):
        if block.retuned and parts:
            break
        if len(block.samples):
            parts.append(np.array(to_complex64(block.samples)))
            heard_s = time.monotonic()
        elif time.monotonic() - heard_s > _PATIENCE_S:
            raise RunError(f"{info.name} has sent nothing for {_PATIENCE_S:g} s. Check the radio.")
    if not parts:
        raise InputError(f"{info.name} holds no samples. Check that the recording was finished.")
    return np.concatenate(parts)


def calibrate_noise(
    source: Source, samples: Complex64, window: int | None, full_scale: float | None = None
) -> Calibration:
    try:
        channels = range(source.info.channels)
        reference = survey_array(
            samples, channels, window, origin="calibration", quiet=True, full_scale=full_scale
        )
    except NoFloorError as error:
        raise InputError(
            f"No noise could be measured: {error}. Terminate the inputs, or use a quiet band."
        ) from None
    return Calibration.of(source.info, StoredNoise.of(reference))


def calibrate_array(source: Source, calibration: Calibration, path: Path) -> None:
    """Add the channels' gains and lags to `calibration`, from a common source."""
    samples = collect(source, 1 << 19)
    noise = calibration.noise.reference(source.info.channels, "calibration", str(path))
    if len(samples) < 256 or not np.isfinite(samples).all():
        raise InputError(f"{source.info.name} gave too few sound samples. Check the source.")
    response = measure_response(samples, noise.covariance)
    calibration.response = StoredResponse(to_pairs(response.gains), response.lags)
