"""Whether the statistics have moved enough for a new plan, and what they now are."""

import copy
import logging
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdr_cr.arrays import Complex
from sdr_cr.noise.floor import MEDIAN_STEP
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
_LOW_QUANTILES, _LOW_DEVIATIONS = (0.08, 0.3), 0.88  # and how far apart Gaussian draws put them
_SPREAD_EXCESS = 2.5  # over the model's variance, which chance does not give in that many windows
_MOST_COLOUR_STEP, _MOST_COLOUR = 8, 100  # so that a burst of impulses cannot blind the detector
# The links. Smaller changes than these move the best plan's rate by under 1 %.
_ACTIVITY_STEP, _COVARIANCE_STEP, _SNR_RANGE = 0.06, 0.25, (0.9, 1.2)
_ACTIVITY_RANGE = 0.01, 0.99  # a plan for a band that never changes would stop looking at it
_COVARIANCE_FRAMES, _COVARIANCE_FRAMES_EACH = 16, 2  # the fewest, in all and for each antenna
_SNR_FRAMES, _SNR_FRAMES_EACH = 64, 16  # more, since the weakest eigenvalue decides the misses
_DEEP_FADE_CHANCE = 0.01  # the fades that are missed are about this rare
_HARDER = 0.7  # the measured SNR is believed once those fades are 1.5 dB deeper than stated
_LEVEL_FRAMES, _FAR_HARDER = 16, 0.25  # or, from these few frames on, once they are 6 dB deeper
_NO_SNR = 1e-6  # stands in for an eigenvalue that chance has put under zero
# Frames in a fade are not loud, and are left out of the measured mean. The true mean is sought
# among these shares of it, as far down as one frame in 100 would still be loud.
_SHARES, _FEWEST_LOUD = np.geomspace(0.05, 1, 53), 0.01
_FADE_CHANCES = (np.arange(1024) + 0.5) / 1024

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
    # Any other reference has had its colour measured, and a wider spread is then a weak primary.
    if noise.reference.origin == "pinned" and len(seen.energies) >= _SPREAD_WINDOWS:
        # From the steps between windows, so that drift does not count; and from the low side of
        # their spread, so that a missed primary does not.
        from_steps = np.median(np.abs(np.diff(seen.energies))) / MEDIAN_STEP
        from_low_side = np.ptp(np.quantile(seen.energies, _LOW_QUANTILES)) / _LOW_DEVIATIONS
        excess = min(from_steps, from_low_side) ** 2 / point.limits.variance
        if excess > _SPREAD_EXCESS and noise.colour < _MOST_COLOUR:
            noise = replace(noise, colour=noise.colour * min(float(excess), _MOST_COLOUR_STEP))
    return noise


def _revised_scenario(point: OperatingPoint, stated: Scenario, evidence: Evidence) -> Scenario:
    old, white = point.scenario, point.whitening.white / math.sqrt(evidence.noise.level)
    activity = min(max(evidence.activity, _ACTIVITY_RANGE[0]), _ACTIVITY_RANGE[1])
    r_ss = _estimate(evidence.direct, white, 0.0, old.r_ss)
    r_ps = _estimate(evidence.interference, white, 1.0, old.r_ps)
    model = _sensing(point, stated.sensing, evidence)
    snr_eigenvalues = model.snr_eigenvalues
    same = snr_eigenvalues == old.sensing.snr_eigenvalues
    ratio = 1.0 if same else _deep_fade(model) / _deep_fade(old.sensing)
    if (
        abs(activity - old.activity) < _ACTIVITY_STEP
        and _close(r_ss, old.r_ss)
        and _close(r_ps, old.r_ps)
        and _SNR_RANGE[0] < ratio < _SNR_RANGE[1]
    ):
        return old
    if ratio < _HARDER:
        _log.warning(
            "The primary is sensed less than the plan assumed: it is weaker, or arrives from fewer "
            "directions. The plan now takes a mean SNR of %.1f dB. Set sensing.snr_db and "
            "secondary.correlation to protect the primary from the first frame.",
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


def _deep_fade(model: SensingModel) -> float:
    """Return the summed SNR in the fades that are missed. Both level and rank set it."""
    return float(model.fade.quantile(np.array([_DEEP_FADE_CHANCE])).item())


def _sensing(point: OperatingPoint, stated: SensingModel, evidence: Evidence) -> SensingModel:
    """The settings' sensing model, unless the primary is measured to be harder to detect.

    Only detected frames can be measured, and they overstate it. So no eigenvalue is ever raised: a
    measurement may make the plan more careful, and never bolder.
    """
    count = evidence.sensed.count
    if count < _LEVEL_FRAMES or point.noise is None:
        return stated
    sensed = np.ix_(point.scenario.layout.sensed, point.scenario.layout.sensed)
    white = whitener(point.noise.reference.covariance[sensed])
    level = evidence.noise.level
    values = np.linalg.eigvalsh(white @ evidence.sensed.mean[sensed] @ white) - level
    values = np.maximum(values / (level if point.noise_origin == "white" else 1), _NO_SNR)
    highest, harder = np.array(stated.snr_eigenvalues), _HARDER
    if count < max(_SNR_FRAMES, _SNR_FRAMES_EACH * stated.antennas):
        # A few frames show a large error in level or rank, and no small one.
        harder = _FAR_HARDER
    values *= _true_share(point, replace(stated, snr_eigenvalues=tuple(values)))
    measured = replace(stated, snr_eigenvalues=tuple(np.minimum(values, highest)))
    return measured if _deep_fade(measured) < harder * _deep_fade(stated) else stated


def _true_share(point: OperatingPoint, seen: SensingModel) -> float:
    """Return the primary's mean SNR as a share of the mean in those frames that were loud."""
    if not seen.rayleigh or point.plan.threshold is None:
        return 1.0
    least_gain = seen.antennas * (point.limits.loud_energy - 1)
    gains = np.outer(_SHARES, seen.fade.quantile(_FADE_CHANCES))
    loud = gains > least_gain
    loud_means = np.sum(gains, axis=1, where=loud) / np.maximum(loud.sum(axis=1), 1)
    enough = loud.mean(axis=1) >= _FEWEST_LOUD
    fits = enough & (loud_means >= gains[-1].mean())
    return float(_SHARES[fits.argmax()]) if fits.any() else 1.0
