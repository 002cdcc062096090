"""Whether the statistics have moved enough for a new plan, and what they now are."""

import copy
import logging
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdr_cr.arrays import Complex
from sdr_cr.noise.reference import whitener
from sdr_cr.noise.tracker import NoiseEvidence
from sdr_cr.noise.whitening import NoiseInForce
from sdr_cr.receiver.estimates import Estimates, RunningCovariance
from sdr_cr.receiver.operating_point import MakePlan, OperatingPoint
from sdr_cr.theory.detection import SensingModel
from sdr_cr.theory.scenario import Scenario

# The noise.
_LEVEL_SLACK = 0.012  # the level may pass the plan's ceiling by 0.05 dB before a new plan is due
_HEADROOM_OF_UNCERTAINTY = 0.25  # a new ceiling stands this much higher, so that it lasts a while
_DEAD_LEVEL = 1e-3  # a channel 30 dB under its reference is dead, and has no floor to follow
# A new shape is taken over when its eigenvalues spread by 0.2 dB more than chance explains.
_SHAPE_SLACK, _SHAPE_DEVIATIONS = 0.05, 8
_SPREAD_WINDOWS = 64  # whose median step gives the energies' variance to about 30 %
_MEDIAN_STEP = 0.954  # between two Gaussian draws, in their deviations
_SPREAD_EXCESS = 2.5  # over the model's variance, which chance does not give in that many windows
_MOST_COLOUR_STEP, _MOST_COLOUR = 8, 100  # so that a burst of impulses cannot blind the detector
# The links. Smaller changes than these move the best plan's rate by under 1 %.
_ACTIVITY_STEP, _COVARIANCE_STEP, _SNR_RANGE = 0.06, 0.25, (0.9, 1.2)
_ACTIVITY_RANGE = 0.01, 0.99  # a plan for a band that never changes would stop looking at it
_COVARIANCE_FRAMES, _COVARIANCE_FRAMES_EACH = 16, 2  # the fewest, in all and for each antenna
_SNR_FRAMES, _SNR_FRAMES_EACH = 64, 16  # more, since the weakest eigenvalue decides the misses
_DEEP_FADE_CHANCE = 0.01  # the fades that are missed are about this rare
_HARDER = 0.7  # the measured SNR is believed once those fades are 1.5 dB deeper than stated

_log = logging.getLogger(__name__)


class Evidence(NamedTuple):
    """A snapshot that another thread may read."""

    noise: NoiseEvidence
    activity: float
    sensed: RunningCovariance
    interference: RunningCovariance
    direct: RunningCovariance

    @classmethod
    def of(cls, noise: NoiseEvidence, estimates: Estimates) -> "Evidence":
        running = (estimates.sensed, estimates.interference, estimates.direct)
        return cls(noise, estimates.activity, *map(copy.copy, running))


def revise(
    point: OperatingPoint,
    stated: Scenario,
    evidence: Evidence,
    use_estimates: bool,
    make_plan: MakePlan,
) -> OperatingPoint | None:
    """Return a new operating point, or `None` if `point` still fits. `stated` is the settings'."""
    if point.noise is None:
        return None
    noise = _revised_noise(point, point.noise, evidence.noise)
    scenario = point.scenario
    if use_estimates:
        scenario = _revised_scenario(point, stated, evidence)
    if noise is point.noise and scenario is point.scenario:
        return None
    # A plan that stopped sensing would never see the statistics move again.
    return OperatingPoint(
        replace(scenario, must_sense=point.plan.sensing_samples > 0), noise, make_plan
    )


def _revised_noise(point: OperatingPoint, noise: NoiseInForce, seen: NoiseEvidence) -> NoiseInForce:
    model = point.scenario.sensing
    if noise.reference.origin == "white":  # its level means nothing
        return noise
    # The tracked level's own jitter is no reason to replan.
    slack = 1 + max(_LEVEL_SLACK, point.limits.level_jitter)
    headroom = model.uncertainty**_HEADROOM_OF_UNCERTAINTY
    if seen.level > noise.ceiling * slack or seen.level * (slack * headroom) ** 2 < noise.ceiling:
        ceiling = max(seen.level * headroom, noise.reference.top_level)
        noise = noise if ceiling == noise.ceiling else replace(noise, ceiling=ceiling)
    if seen.covariance is not None:
        change = np.linalg.eigvalsh(point.whitening.white @ seen.covariance @ point.whitening.white)
        change = change[change > _DEAD_LEVEL]
        chance = _SHAPE_DEVIATIONS * math.sqrt(len(change) * noise.colour / seen.samples)
        if len(change) > 1 and math.log(change[-1] / change[0]) > _SHAPE_SLACK + chance:
            # Only the shape is taken over: the level on the sensing antennas is the tracker's.
            sensed = np.ix_(point.scenario.layout.sensed, point.scenario.layout.sensed)
            white = point.whitening.sensed_white
            level = np.trace(white @ seen.covariance[sensed] @ white).real
            noise = replace(noise, covariance=seen.covariance * model.antennas / level)
    if len(seen.energies) >= _SPREAD_WINDOWS:
        # From the steps between windows, so that neither drift nor a missed primary counts.
        excess = (
            np.median(np.abs(np.diff(seen.energies))) / _MEDIAN_STEP
        ) ** 2 / point.limits.variance
        if excess > _SPREAD_EXCESS and noise.colour < _MOST_COLOUR:
            noise = replace(noise, colour=noise.colour * min(float(excess), _MOST_COLOUR_STEP))
    return noise


def _revised_scenario(point: OperatingPoint, stated: Scenario, evidence: Evidence) -> Scenario:
    old, white = point.scenario, point.whitening.white / math.sqrt(evidence.noise.level)
    activity = min(max(evidence.activity, _ACTIVITY_RANGE[0]), _ACTIVITY_RANGE[1])
    r_ss = _estimate(evidence.direct, white, 0.0, old.r_ss)
    r_ps = _estimate(evidence.interference, white, 1.0, old.r_ps)
    snr_eigenvalues = _sensing_snr(point, stated.sensing, evidence)
    ratio = sum(snr_eigenvalues) / sum(old.sensing.snr_eigenvalues)
    if (
        abs(activity - old.activity) < _ACTIVITY_STEP
        and _close(r_ss, old.r_ss)
        and _close(r_ps, old.r_ps)
        and _SNR_RANGE[0] < ratio < _SNR_RANGE[1]
    ):
        return old
    if ratio < _HARDER:
        _log.warning(
            "The primary is sensed at a mean SNR of %.1f dB, less than the plan assumed. It now "
            "plans for that; set sensing.snr_db to protect the primary from the first frame.",
            10 * math.log10(np.mean(snr_eigenvalues)),
        )
    sensing = replace(old.sensing, snr_eigenvalues=snr_eigenvalues)
    return replace(old, activity=activity, r_ss=r_ss, r_ps=r_ps, sensing=sensing)


def _estimate(running: RunningCovariance, white: Complex, noise: float, old: Complex) -> Complex:
    """Whiten a running covariance and take the noise out; keep `old` while there is too little."""
    if running.count < max(_COVARIANCE_FRAMES, _COVARIANCE_FRAMES_EACH * len(white)):
        return old
    values, vectors = np.linalg.eigh(white @ running.mean @ white)
    return np.asarray((vectors * np.clip(values - noise, 1e-6, 1e10)) @ vectors.conj().T)


def _close(new: Complex, old: Complex) -> bool:
    return bool(np.linalg.norm(new - old) <= _COVARIANCE_STEP * np.linalg.norm(old))


def _sensing_snr(
    point: OperatingPoint, stated: SensingModel, evidence: Evidence
) -> tuple[float, ...]:
    """The settings' sensing SNR, unless the primary is measured to be harder to detect.

    Only detected frames can be measured, and they overstate it. So a measurement may make the
    plan more careful, and never bolder.
    """
    fewest = max(_SNR_FRAMES, _SNR_FRAMES_EACH * stated.antennas)
    if evidence.sensed.count < fewest or point.noise is None:
        return stated.snr_eigenvalues
    sensed = np.ix_(point.scenario.layout.sensed, point.scenario.layout.sensed)
    white = whitener(point.noise.reference.covariance[sensed])
    level = evidence.noise.level
    values = np.linalg.eigvalsh(white @ evidence.sensed.mean[sensed] @ white) - level
    if point.noise_origin == "white":
        values /= level
    measured = replace(stated, snr_eigenvalues=tuple(np.maximum(values, 1e-6)))
    deep_fade = np.array([_DEEP_FADE_CHANCE])
    harder = measured.fade.quantile(deep_fade) < _HARDER * stated.fade.quantile(deep_fade)
    return (measured if harder.item() else stated).snr_eigenvalues
