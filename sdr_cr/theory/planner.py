"""The exact design: sensing time, threshold and both powers, chosen together.

It maximises the secondary's mean rate under the constraint of `sdr_cr.theory.constraint`. The busy
power follows from that constraint, and the other three are searched on a grid that zooms in. No
concavity is assumed, and the window is a whole number of samples.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from sdr_cr.arrays import Real
from sdr_cr.messages import Plan
from sdr_cr.theory.detection import ErrorModel
from sdr_cr.theory.rate import RateTable, mean_rates
from sdr_cr.theory.scenario import Scenario

_ZOOMS = 4
_WINDOWS, _THRESHOLDS, _POWERS = 9, 13, 17
_SIGMAS = (-3.0, 7.0)  # false alarms from 99.9 % to 1e-12, as Gaussian deviates
# Interweave that never detects, at a low power, would be underlay under another name.
_INTERWEAVE_MISS = 0.1  # the most, unless the idle power is the peak
_FINAL_DRAWS = 4096
# Where the threshold cannot change the power, it only labels the band.
_LABEL_FALSE_ALARM = 1e-3
_LABEL_SAMPLES = 1024
# The model would settle for a few dozen samples where a real primary, narrower than the band,
# would not. So a window has at least this many, unless they cost over this share of the rate.
_FEWEST_SAMPLES, _FEWEST_ONE_IN = 256, 400
_MISS_LIMIT = 1e-12  # misses are kept this far from 0 and 1, since the constraint divides by both


def plan_exact(scenario: Scenario) -> Plan:
    """Return the plan with the highest rate that keeps to the outage target."""
    underlay_power = scenario.constraint.underlay_power
    senses = scenario.must_sense or scenario.layout.pinned_sensing_samples is not None
    if scenario.mode == "underlay":
        return _one_power(scenario, underlay_power, senses)
    senses |= scenario.false_alarm is not None or scenario.detection is not None
    if underlay_power == 0:
        return _one_power(scenario, 0.0, senses=True)
    rates = RateTable(scenario, underlay_power / 100)
    plans = []
    if scenario.mode == "hybrid":
        plans += [_search(scenario, rates, underlay_power, silent_if_busy=False)]
    if not plans or plans[0].rate < 1.01 * _interweave_bound(scenario, rates, underlay_power):
        plans += [_search(scenario, rates, underlay_power, silent_if_busy=True)]
        plans += [
            _search(x, rates, underlay_power, silent_if_busy=True) for x in _corners(scenario)
        ]
    if scenario.mode == "hybrid" or (underlay_power == 1 and not senses):
        plans += [_one_power(scenario, underlay_power, senses)]
    return max(plans, key=lambda plan: plan.rate)


def _corners(scenario: Scenario) -> list[Scenario]:
    """Interweave's optimum is often at the most misses allowed, which a grid would step over."""
    if scenario.false_alarm is not None or scenario.detection is not None:
        return []
    at_peak = min(float(scenario.constraint.highest_exposure(1.0)), 0.999)
    misses = [at_peak] + [_INTERWEAVE_MISS] * (at_peak < _INTERWEAVE_MISS)
    return [replace(scenario, detection=1 - miss * (1 - 1e-6)) for miss in misses]


def _interweave_bound(scenario: Scenario, rates: RateTable, underlay_power: float) -> float:
    """The rate with no sensing time, no false alarm, and as many misses as the target allows."""
    on, powers = scenario.activity, np.geomspace(underlay_power, 1, 64)
    miss = scenario.constraint.highest_exposure(powers)
    clear, interfered = (rates(powers, np.full_like(powers, q)) for q in (0, 1))
    return float(scenario.data_share(0) * np.max((1 - on) * clear + on * miss * interfered))


def _one_power(scenario: Scenario, power: float, senses: bool) -> Plan:
    if not senses:
        return assess(scenario, 0, None, power, power)
    layout, detector = scenario.layout, scenario.errors()
    wanted = max(detector.fewest_samples, min(_LABEL_SAMPLES, layout.usable_samples // 100))
    samples = layout.pinned_sensing_samples or int(detector.known_windows(np.array(float(wanted))))
    sigmas = -special.ndtri([_LABEL_FALSE_ALARM])
    threshold = _thresholds(scenario, detector, np.array([[float(samples)]]), sigmas)
    return assess(scenario, samples, threshold.item(), power, power)


def _thresholds(scenario: Scenario, detector: ErrorModel, windows: Real, sigmas: Real) -> Real:
    """Return the ``(windows, sigmas)`` thresholds to try; one column if a pin decides."""
    if scenario.false_alarm is not None:
        return detector.threshold(windows, np.array([scenario.false_alarm]))
    if scenario.detection is None:
        return detector.threshold(windows, special.ndtr(-sigmas))
    return detector.threshold_for_miss(windows, 1 - scenario.detection)


def _search(
    scenario: Scenario, rates: RateTable, underlay_power: float, *, silent_if_busy: bool
) -> Plan:
    detector, constraint = scenario.errors(), scenario.constraint
    pinned = scenario.layout.pinned_sensing_samples
    usable = scenario.layout.usable_samples
    fewest = max(detector.fewest_samples, min(_FEWEST_SAMPLES, usable // _FEWEST_ONE_IN))
    bounds = np.array(
        [
            np.log([pinned or fewest, pinned or usable]),
            _SIGMAS,
            (0, 1),  # from the underlay power to the highest idle power allowed
        ]
    )
    limits = bounds.copy()
    for _ in range(_ZOOMS - (scenario.detection is not None)):
        windows = np.exp(np.linspace(bounds[0, 0], bounds[0, 1], _WINDOWS)).round()
        windows = np.unique(windows if pinned else detector.known_windows(windows))[:, None]
        sigmas = np.linspace(bounds[1, 0], bounds[1, 1], _THRESHOLDS)
        boldness = (
            np.ones(1) if silent_if_busy else np.linspace(bounds[2, 0], bounds[2, 1], _POWERS)
        )
        thresholds = _thresholds(scenario, detector, windows, sigmas)
        false_alarm = detector.false_alarm(windows, thresholds)[..., None]
        miss = np.clip(detector.miss(windows, thresholds), _MISS_LIMIT, 1 - _MISS_LIMIT)[..., None]

        idle = underlay_power * (constraint.highest_idle_power(miss) / underlay_power) ** boldness
        busy = np.zeros_like(idle) if silent_if_busy else constraint.highest_busy_power(miss, idle)
        score = scenario.data_share(windows[..., None]) * sum(
            chance * rates(power, presence)
            for power, (chance, presence) in zip(
                (idle, busy), scenario.branches(false_alarm, miss), strict=True
            )
        )
        if silent_if_busy and thresholds.shape[1] > 1:
            score = np.where((idle >= 1 - 1e-9) | (miss <= _INTERWEAVE_MISS), score, 0)
        # Among equal rates, as with a primary that is never on, prefer the truer labels.
        score = score / max(score.max(), 1e-300) - 1e-7 * (false_alarm + miss)
        best = n, t, _ = np.unravel_index(score.argmax(), score.shape)
        centre = np.array([np.log(windows[n, 0]), sigmas[t], boldness[best[2]]])
        reach = np.diff(bounds)[:, 0] / 5
        bounds = np.column_stack([centre - reach, centre + reach]).clip(
            limits[:, :1], limits[:, 1:]
        )
    return assess(
        scenario, int(windows[n, 0]), float(thresholds[n, t]), float(idle[best]), float(busy[best])
    )


def error_rates(scenario: Scenario, samples: int, threshold: float | None) -> tuple[float, float]:
    """Return the true false alarm and miss. Without sensing, every frame counts as called busy."""
    if threshold is None:
        return 1.0, 0.0
    detector, point = scenario.errors(), (np.array([[float(samples)]]), np.array([[threshold]]))
    return detector.false_alarm(*point).item(), detector.miss(*point).item()


def assess(
    scenario: Scenario, samples: int, threshold: float | None, idle: float, busy: float
) -> Plan:
    false_alarm, miss = error_rates(scenario, samples, threshold)
    calls = scenario.branches(np.array(false_alarm), np.array(miss))
    rate = sum(
        chance * mean_rates(scenario, np.array([power]), np.array([presence]), _FINAL_DRAWS).item()
        for power, (chance, presence) in zip((idle, busy), calls, strict=True)
    )
    return Plan(
        sensing_samples=samples,
        threshold=threshold,
        power_idle=min(idle, 1.0),
        power_busy=min(busy, 1.0),
        detection=1 - miss,
        false_alarm=false_alarm,
        outage=scenario.constraint.outage(miss, idle, busy),
        rate=float(scenario.data_share(samples) * rate),
        feasible=scenario.constraint.feasible,
    )
