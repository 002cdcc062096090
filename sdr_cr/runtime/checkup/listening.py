"""Listening to a source for a while, and keeping what the checks need."""

import threading
import time
from dataclasses import dataclass, field

import numpy as np

from sdr_cr.arrays import Complex64, Real, to_complex64
from sdr_cr.errors import RunError
from sdr_cr.sources.base import Source

EXCERPT_SAMPLES = 8192
EXCERPTS = 16  # spread over the time, so that a drifting phase shows

_READ_S = 1e-3
_LEAST_READ_SAMPLES = 1024  # so that the level of one read is good to about 0.15 dB
_PATIENCE_S = 10.0
_RAIL = 127 / 128  # the highest value of the coarsest converter


@dataclass
class Heard:
    """The first three lists have an entry for each read."""

    stream_s: list[float] = field(default_factory=list)  # at its end, counting lost samples
    arrived_s: list[float] = field(default_factory=list)
    powers: list[Real] = field(default_factory=list)  # each (M,), without DC
    excerpts: list[Complex64] = field(default_factory=list)  # each (n, M), with no gap
    samples: int = 0
    lost_samples: int = 0
    gaps: int = 0
    clipped_values: int = 0
    peak: float = 0.0  # of I or Q, as a share of full scale


def listen(source: Source, duration_s: float, full_scale: float, stop: threading.Event) -> Heard:
    """Read for `duration_s` from the first sample."""
    heard, rate_hz = Heard(), source.info.rate_hz
    wanted = max(round(_READ_S * rate_hz), _LEAST_READ_SAMPLES)
    pieces: list[Complex64] = []  # of the next excerpt
    last_s, elapsed_s = time.monotonic(), 0.0
    while elapsed_s < duration_s and (block := source.read(wanted)) is not None:
        if stop.is_set():
            raise KeyboardInterrupt
        now_s = time.monotonic()
        if heard.samples and (block.gap or block.lost_samples):
            heard.gaps += 1
            heard.lost_samples += block.lost_samples
            pieces = []
        if not len(block.samples):
            if now_s - last_s > _PATIENCE_S:
                break
            continue
        samples, last_s = to_complex64(block.samples), now_s
        heard.samples += len(samples)
        heard.stream_s.append((heard.samples + heard.lost_samples) / rate_hz)
        heard.arrived_s.append(now_s)
        elapsed_s = now_s - heard.arrived_s[0]
        _note_levels(heard, samples, full_scale)
        if elapsed_s >= len(heard.excerpts) * duration_s / EXCERPTS:
            pieces.append(samples[:EXCERPT_SAMPLES].copy())
            if sum(map(len, pieces)) >= EXCERPT_SAMPLES:
                heard.excerpts.append(np.concatenate(pieces)[:EXCERPT_SAMPLES])
                pieces = []
    if elapsed_s < duration_s:
        raise RunError(
            f"{source.info.name} has sent nothing for {_PATIENCE_S:g} s. Check the radio, its "
            "cable and its power."
        )
    return heard


def _note_levels(heard: Heard, samples: Complex64, full_scale: float) -> None:
    rows = np.ascontiguousarray(samples.T)  # sums run several times faster along a row
    with np.errstate(all="ignore"):
        heard.powers.append(rows.var(axis=1).astype(np.float64))
    sizes = np.abs(rows.view(np.float32))
    heard.peak = max(heard.peak, peak := float(sizes.max()) / full_scale)
    if peak >= _RAIL:
        heard.clipped_values += int(np.count_nonzero(sizes >= _RAIL * full_scale))
