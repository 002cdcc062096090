"""The few functions that a notebook needs, beside the `Receiver`."""

import os
from collections.abc import Sequence
from contextlib import closing
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sdr_cr.arrays import Complex64, Real, to_complex64
from sdr_cr.config import Settings, load_settings, override
from sdr_cr.errors import InputError
from sdr_cr.messages import Plan
from sdr_cr.receiver.algorithms import (
    Algorithms,
    BeamformerFunction,
    DetectorFunction,
    PolicyFunction,
)
from sdr_cr.receiver.link_budget import primary_link
from sdr_cr.receiver.scenario import scenario_of
from sdr_cr.receiver.subband_plan import planned_scenario, stream_plan
from sdr_cr.simulation.score import Estimate
from sdr_cr.simulation.streams import simulate_here
from sdr_cr.sources.files import open_capture
from sdr_cr.theory.design import make_plan, plan_for_bursts
from sdr_cr.theory.paper.design import DRAWS

FileName = str | os.PathLike[str]


class Capture(NamedTuple):
    samples: Complex64  # (n, channels), at full scale 1.0
    rate_hz: float


class Detection(NamedTuple):
    threshold: float
    detection: float


def _is_count(value: object, least: int = 0) -> bool:
    return isinstance(value, int | np.integer) and int(value) >= least


def design(settings: Settings) -> Plan:
    """Return the best plan for `settings`, with the figures that it really delivers."""
    scenario, window_samples = planned_scenario(settings)
    return stream_plan(plan_for_bursts(scenario, make_plan(scenario, DRAWS)), window_samples)


def read_capture(
    file: FileName | Sequence[FileName],
    *,
    format: str | None = None,
    rate_hz: float | str | None = None,
    channels: int | None = None,
    start: int = 0,
    count: int | None = None,
) -> Capture:
    """Return ``(samples, rate_hz)`` of anything that `sdr-cr replay` reads from a file.

    The samples are ``(n, channels)`` complex64 at full scale 1.0: `count` of them from the stored
    sample `start`, or else all. Give a list for one file to a channel. `format`, `rate_hz` and
    `channels` are for raw files that do not tell.
    """
    names = [os.fspath(x) for x in ([file] if isinstance(file, str | os.PathLike) else file)]
    stated = {"source.format": format, "source.rate_hz": rate_hz, "source.channels": channels}
    strict = any(value is not None for value in stated.values())
    with closing(open_capture(names, load_settings(None, stated).source, strict=strict)) as capture:
        if capture.info.total_samples is None:
            raise InputError(f"{capture.info.name} is a stream. Save it to a file first.")
        stored = capture.tunings[-1].stop if capture.tunings else 0
        whole = _is_count(start) and (count is None or _is_count(count))
        if not whole or start > stored:
            raise InputError(
                f"{capture.info.name} holds {stored:,} samples, and start is {start} and count "
                f"{count}. Give a start within it. Both are whole numbers, from 0."
            )
        count = stored - start if count is None else min(count, stored - start)
        samples = np.empty((0, capture.info.channels), np.complex64)
        if count:
            samples = np.array(to_complex64(capture.peek(start, count)))
        return Capture(samples, capture.info.rate_hz)


def outage(settings: Settings, power_scale: ArrayLike) -> Real:
    """Return the primary's outage while the secondary sends at each fraction of its peak power."""
    powers = np.asarray(power_scale)
    if powers.dtype.kind not in "fiu" or not np.all((powers >= 0) & (powers <= 1)):
        raise InputError("power_scale is a fraction of the peak power. Give numbers from 0 to 1.")
    return primary_link(settings).curve.outage(powers)[()]


def detection(
    settings: Settings,
    sensing_samples: int,
    false_alarm: float,
    *,
    detector: DetectorFunction | None = None,
) -> Detection:
    """Return ``(threshold, detection)`` for a window and a false-alarm probability.

    `detection` is the probability of finding the primary that the settings describe. It is for the
    settings' detector, or for your own.
    """
    settings = override(settings, {"sensing.false_alarm": false_alarm})
    if settings.sensing.false_alarm is None:
        raise InputError("false_alarm is None. Give a probability between 0 and 1.")
    errors = scenario_of(settings, Algorithms(detector).detector).errors()
    if not _is_count(sensing_samples, errors.fewest_samples):
        raise InputError(
            f"sensing_samples is {sensing_samples!r}. Give a whole number, and at least "
            f"{errors.fewest_samples}."
        )
    window = np.array([[float(sensing_samples)]])
    threshold = errors.threshold(window, np.array([settings.sensing.false_alarm]))
    return Detection(threshold.item(), 1 - errors.miss(window, threshold).item())


def simulate(
    settings: Settings,
    frames: int = 10_000,
    *,
    detector: DetectorFunction | None = None,
    beamformer: BeamformerFunction | None = None,
    policy: PolicyFunction | None = None,
) -> dict[str, Estimate | None]:
    """Run the receiver on simulated air, as `sdr-cr simulate` does, but in this process.

    Return ``outage``, ``rate``, ``detection`` and ``false_alarm``, scored from the truth. Each is
    ``(mean, low, high)``, with its 95 % interval, or `None` if no frame bore on it. A primary that
    senses the carrier adds ``held_up``, the share of its packets that had to wait.
    """
    if not _is_count(frames, 1):
        raise InputError(f"frames is {frames!r}. Give a whole number, and at least 1.")
    return simulate_here(settings, frames, Algorithms(detector, beamformer, policy)).estimates()
