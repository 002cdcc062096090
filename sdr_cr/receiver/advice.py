"""What a user should hear before a run: why its plan may not hold, and what to change."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy import special

from sdr_cr.config import Settings
from sdr_cr.config.loading import as_overrides, primary_antennas
from sdr_cr.dsp.pilot import PilotFinder, least_share
from sdr_cr.messages import Plan
from sdr_cr.theory.draws import gaussian_draws, matrix_root
from sdr_cr.theory.scenario import Scenario

_ARRAY = ("primary.r_pp", "primary.r_sp", "primary.channel_file")
# The keys that the outage guarantee rests on. Each comes with the keys that can stand in for it.
_LINK_BUDGET = {
    "primary.snr_db": ("primary.signal_dbm", "primary.inr_limit_db"),
    "primary.inr_db": ("primary.path_loss_db",),
    "primary.sinr_threshold_db": ("primary.loss_curve", "primary.inr_limit_db"),
    "primary.antennas": (*_ARRAY, "primary.inr_limit_db"),
    "primary.correlation": (*_ARRAY, "primary.inr_limit_db"),
    "sensing.snr_db": (),
    "secondary.inr_db": ("sensing.snr_db",),
    "secondary.correlation": ("secondary.r_ps",),
}
_PILOT_DRAWS = 2048  # of the secondary's channel, which give a share to about 1 %
_WORTH_A_WARNING = 0.9  # of the planned rate: with less left, the pilot is worth changing
# Complex multiply-adds a second in the pilot search, on one core of a recent x86 processor.
_SEARCH_SPEED = 5e9


class PilotForecast(NamedTuple):
    """What becomes of a plan once frames whose pilot is not found are counted as lost."""

    found: float  # the share of the secondary's bursts in which the pilot is found
    rate: float  # bit/s/Hz


def advice(
    settings: Settings, scenario: Scenario, plan: Plan, given: Collection[str] | None
) -> list[str]:
    """Return the warnings for a plan.

    `given` are the keys that the user set, even if only to their defaults. It is `None` where the
    link budget cannot be wrong, as on simulated air.
    """
    found = [_pilot_advice(settings, scenario, plan), _search_advice(settings, scenario)]
    primary = settings.primary
    if primary.k_factor_db is not None and primary.fading != "rician":
        found.append(
            'primary.k_factor_db is not used. Remove it, or set primary.fading = "rician".'
        )
    if given is not None and not scenario.layout.listen:
        found.insert(0, _link_budget_advice(settings, scenario, given))
    return [text for text in found if text is not None]


def _link_budget_advice(
    settings: Settings, scenario: Scenario, given: Collection[str]
) -> str | None:
    values, defaults = as_overrides(settings), as_overrides(Settings())
    stated = {key for key in values if key in given or values[key] != defaults.get(key)}
    if scenario.sensing.antennas == 1:
        stated.add("secondary.correlation")  # one antenna has nothing to be correlated with
    if primary_antennas(settings.primary) == 1 or settings.primary.fading == "none":
        stated.add("primary.correlation")
    guessed = [
        f"{key} = {values[key]:g}" if key in values else key
        for key, stand_ins in _LINK_BUDGET.items()
        if not stated & {key, *stand_ins}
    ]
    if not guessed:
        return None
    return (
        f"The primary's protection rests on settings that are still at their defaults: "
        f"{', '.join(guessed)}. If the primary is weaker than that, or arrives from one direction, "
        "its outage will be over the target. Measure them and set each: see the link budget in "
        "docs/testbed.md."
    )


def pilot_forecast(settings: Settings, scenario: Scenario, plan: Plan) -> PilotForecast | None:
    """Predict how often the pilot is found. Return `None` if no pilot is sent.

    The search weighs the energy along the pilot against all that it searched, which includes the
    start of the data. So a short pilot in a long search is missed however strong it is. The
    primary is taken to be nulled, which makes this an upper bound while the primary is on.
    """
    layout = scenario.layout
    length, antennas = len(layout.pilot), layout.channels
    if not length or not plan.rate > 0:
        return None
    early, late = _search_reach(settings, scenario, plan.sensing_samples)
    searched = early + length + late
    if searched <= antennas + 1:
        return PilotForecast(0.0, 0.0)
    trials = (early + late + 1) * (2 * _finder(settings, scenario).bins + 1)
    # Noise on the other antennas supplies a little of the share that must lie along the pilot.
    rest = 1 - least_share(searched, antennas, trials)
    needed = 1 - rest * searched / (searched - antennas + 1)
    channels = gaussian_draws(_PILOT_DRAWS, antennas) @ matrix_root(scenario.r_ss).T
    gains = np.sum(np.abs(channels) ** 2, axis=1)
    calls = scenario.branches(np.array(plan.false_alarm), 1 - np.array(plan.detection))
    bursts = found = planned_rate = kept_rate = 0.0
    for power, (chance, _) in zip((plan.power_idle, plan.power_busy), calls, strict=True):
        if not power > 0:
            continue
        snr = power * gains
        # In units of the noise: what lies beside the pilot, and so what must lie along it.
        beside = searched - 1 + late * snr
        least = np.sqrt(beside * needed / (1 - needed))
        # Both amplitudes scatter: the pilot's by the noise, the other by the data's own energy.
        variance = 0.5 + least**2 * (searched + late * snr * (snr + 2)) / (2 * beside) ** 2
        hits = special.ndtr((np.sqrt(length * snr + 0.5) - least) / np.sqrt(variance))
        rates = np.log2(1 + snr)
        bursts += float(chance)
        found += float(chance * hits.mean())
        planned_rate += float(chance * rates.mean())
        kept_rate += float(chance * (rates * hits).mean())
    return PilotForecast(found / bursts, plan.rate * kept_rate / planned_rate)


def _pilot_advice(settings: Settings, scenario: Scenario, plan: Plan) -> str | None:
    forecast = pilot_forecast(settings, scenario, plan)
    if forecast is None or forecast.rate >= _WORTH_A_WARNING * plan.rate:
        return None
    return (
        f"The pilot of {len(scenario.layout.pilot):,} samples will be found in about "
        f"{100 * forecast.found:.0f} % of the bursts, and the others get no beam. Expect a rate of "
        f"about {forecast.rate:.2f} bit/s/Hz, not the planned {plan.rate:.2f}. Raise pilot.samples "
        "or frame.duration_s, or lower pilot.search_samples."
    )


def _search_advice(settings: Settings, scenario: Scenario) -> str | None:
    layout = scenario.layout
    if not len(layout.pilot):
        return None
    finder = _finder(settings, scenario)
    lags = sum(_search_reach(settings, scenario, layout.pinned_sensing_samples or 0)) + 1
    offsets = finder.segments * (2 * finder.bins + 1)
    search_s = layout.channels * lags * (len(layout.pilot) + offsets) / _SEARCH_SPEED
    frame_s = layout.frame_samples / layout.rate_hz
    if search_s < frame_s:
        return None
    digits = -math.floor(math.log10(search_s))
    return (
        f"The pilot search will take about {round(search_s, digits):g} s for each frame of "
        f"{frame_s:g} s, so the run is too slow for real time. Lower pilot.search_samples, "
        "pilot.samples or pilot.max_offset_hz."
    )


def _search_reach(settings: Settings, scenario: Scenario, window_samples: int) -> tuple[int, int]:
    """Return how many samples are searched before the pilot is due, and after it."""
    layout, reach = scenario.layout, settings.pilot.search_samples
    return min(reach, layout.guard_samples), min(reach, layout.usable_samples - window_samples)


def _finder(settings: Settings, scenario: Scenario) -> PilotFinder:
    layout = scenario.layout
    lags = sum(_search_reach(settings, scenario, layout.pinned_sensing_samples or 0)) + 1
    offset = settings.pilot.max_offset_hz / layout.rate_hz
    return PilotFinder(layout.pilot, layout.channels, lags, offset)
