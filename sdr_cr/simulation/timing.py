"""Which `Traffic` the settings give a simulated primary."""

from pathlib import Path

import numpy as np
from msgspec import structs

from sdr_cr.arrays import Real
from sdr_cr.config import Settings
from sdr_cr.config.sections import SimulatedPrimary
from sdr_cr.errors import InputError
from sdr_cr.frame import FrameLayout
from sdr_cr.simulation.scene import simulated_primaries
from sdr_cr.simulation.trace import read_trace
from sdr_cr.simulation.traffic import (
    BurstTraffic,
    FrameTraffic,
    LockedTraffic,
    PacketTraffic,
    TraceTraffic,
    Traffic,
)


def choose_traffic(
    settings: Settings,
    layout: FrameLayout,
    random: np.random.Generator,
    primary: SimulatedPrimary,
    first_frame: int,
) -> Traffic:
    """A primary that states no timing of its own has that of the settings."""
    own, length = settings.simulation, layout.frame_samples
    activity = settings.primary.activity if primary.activity is None else primary.activity
    mean_on_s = primary.mean_on_s or settings.primary.mean_on_s
    if primary.carrier_sense_db is not None and primary.timing != "packets":
        raise InputError(
            "A primary of simulation.primaries has a carrier_sense_db, but only packets can wait. "
            'Give it timing = "packets".'
        )
    if primary.timing == "locked":
        return _locked(layout, primary, activity)
    if primary.timing == "packets":
        if mean_on_s is None:
            raise InputError(
                "A primary of simulation.primaries sends packets of no stated length. Give it a "
                "mean_on_s, or set primary.mean_on_s."
            )
        return PacketTraffic(random, length, activity, mean_on_s * layout.rate_hz)
    if _follows_trace(settings, primary):
        spans_s, period_s = _trace(settings)
        spans = np.round(spans_s * layout.rate_hz).astype(np.int64)
        return TraceTraffic(spans, round(period_s * layout.rate_hz), length, first_frame)
    if mean_on_s is None:
        return FrameTraffic(random, length, activity, own.switching)
    return BurstTraffic(random, length, activity, mean_on_s * layout.rate_hz)


def with_traced_traffic(settings: Settings) -> Settings:
    """Return the settings to predict a simulation by: with a trace's own activity and bursts."""
    if not all(_follows_trace(settings, each) for each in simulated_primaries(settings)):
        return settings
    spans_s, period_s = _trace(settings)
    on_s, period_s = float(np.diff(spans_s).sum()), max(period_s, settings.frame.duration_s)
    traffic = structs.replace(
        settings.primary, activity=on_s / period_s, mean_on_s=on_s / len(spans_s)
    )
    return structs.replace(settings, primary=traffic)


def _follows_trace(settings: Settings, primary: SimulatedPrimary) -> bool:
    own_timing = primary.activity, primary.mean_on_s, primary.timing
    return settings.simulation.trace is not None and own_timing == (None, None, None)


def _trace(settings: Settings) -> tuple[Real, float]:
    """Return its ``(n, 2)`` spans, and the time after which it repeats."""
    own = settings.simulation
    assert own.trace is not None
    spans_s = read_trace(Path(own.trace))
    last_s = float(spans_s[-1, 1])
    if own.trace_s is not None and own.trace_s < last_s:
        raise InputError(
            f"simulation.trace_s = {own.trace_s:g} ends before the last burst of {own.trace}. "
            f"Give {last_s:g} or more."
        )
    return spans_s, own.trace_s or last_s


def _locked(layout: FrameLayout, primary: SimulatedPrimary, activity: float) -> LockedTraffic:
    if primary.mean_on_s is not None:
        raise InputError(
            "A locked primary of simulation.primaries has a mean_on_s, but its activity already "
            "gives its share of each frame. Remove mean_on_s."
        )
    traffic = LockedTraffic(layout.frame_samples, activity)
    if traffic.on < (layout.pinned_sensing_samples or 1):
        mend = "Lower its activity, or any sensing.duration_s"
        if layout.listen:
            mend = "Listening senses the whole frame, so drop --listen or frame.listen"
        raise InputError(
            f"A locked primary of simulation.primaries is on for the middle {activity:.0%} of each "
            f"frame, which reaches into the sensing window. {mend}."
        )
    return traffic
