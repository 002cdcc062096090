"""What the settings already show of the watch: that it will be blind, or too slow."""

import math

import numpy as np

from sdr_cr.messages import Plan
from sdr_cr.receiver.watch_limits import (
    FRONT_END_LEAK,
    WatchLimits,
    notice_samples,
    reach_samples,
    tile_samples,
)
from sdr_cr.theory.scenario import Scenario


def blind_watch_warning(scenario: Scenario, plan: Plan) -> str | None:
    """Warn if the stated primary would not show under the idle power, at the mean levels.

    Without fading, or on one antenna, it may come from the secondary's own direction.
    """
    layout, model = scenario.layout, scenario.sensing
    if layout.listen or plan.power_idle <= scenario.constraint.underlay_power:
        return None
    antennas, primary = model.antennas, sum(scenario.stated_snr_eigenvalues)
    own = plan.power_idle * float(np.diag(scenario.r_ss).real[list(layout.sensed)].sum())
    watch = WatchLimits(model, tile_samples(layout, scenario.reaction_s))
    limits = watch.under(own, FRONT_END_LEAK * own)
    if antennas == 1 or not model.rayleigh:
        shortfall = limits.along_level * limits.along_margin / primary
        where = "on one antenna" if antennas == 1 else "from its direction, as through one splitter"
    else:
        limit = limits.across_level * (1 + limits.across_margin) - (antennas - 1)
        shortfall, where = limit / (primary * (1 - 1 / antennas)), "from any direction"
    if shortfall <= 1:
        return None
    return (
        f"At these levels the watch is blind: under the idle power, the secondary hides a primary "
        f"{where}. The target still holds, on average. But hidden time is charged at up to twice "
        "the truth, one idle frame in fifty is kept silent, and transmitter.reaction_s wins "
        f"nothing. To see it, the primary must be {10 * math.log10(shortfall):.0f} dB louder at "
        "this receiver (sensing.snr_db), or the secondary fainter (secondary.snr_db), or the two "
        "must reach several antennas by different paths."
    )


def slow_watch_warning(scenario: Scenario) -> str | None:
    """Warn if noticing an onset can alone take longer than the transmitter's promise."""
    layout, reaction_s = scenario.layout, scenario.reaction_s
    notice_s = notice_samples(scenario) / layout.rate_hz
    if reaction_s is None or layout.listen or notice_s <= reaction_s:
        return None
    return (
        f"The watch can take {1e3 * notice_s:.3g} ms to notice an onset, which is more than the "
        f"{1e3 * reaction_s:g} ms of transmitter.reaction_s. The ledger allows for "
        f"{1e3 * reach_samples(scenario) / layout.rate_hz:.3g} ms, so one exposure is that long. "
        "Shorten the pilot, raise source.rate_hz, or raise transmitter.reaction_s."
    )
