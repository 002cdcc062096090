"""Whether the statistics have moved enough for a new plan, and what they now are."""

import copy
import logging
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdr_cr.arrays import Complex
from sdr_cr.noise.reference import whitener
from sdr_cr.receiver.estimates import Estimates, RunningCovariance
from sdr_cr.receiver.operating_point import MakePlan, NoiseInForce, OperatingPoint
from sdr_cr.receiver.tracker import NoiseEvidence
from sdr_cr.theory.detection import SensingModel
from sdr_cr.theory.scenario import Scenario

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
    # The tracked level's own scatter is no reason to replan.
    slack = 1 + max(0.012, point.level_scatter)
    headroom = model.uncertainty**0.25
    if seen.level > noise.ceiling * slack or seen.level * (slack * headroom) ** 2 < noise.ceiling:
        ceiling = max(seen.level * headroom, noise.reference.top_level)
        noise = noise if ceiling == noise.ceiling else replace(noise, ceiling=ceiling)
    if seen.covariance is not None:
        change = np.linalg.eigvalsh(point.white @ seen.covariance @ point.white)
        change = change[change > 1e-3]  # a dead channel has no floor to follow
        chance = 4 * math.sqrt(len(change) * noise.colour / seen.samples)
        if len(change) > 1 and math.log(change[-1] / change[0]) > 0.05 + 2 * chance:
            # Only the shape is taken over: the level on the sensing antennas is the tracker's.
            sensed = np.ix_(point.scenario.layout.sensed, point.scenario.layout.sensed)
            level = np.trace(point.sensed_white @ seen.covariance[sensed] @ point.sensed_white).real
            noise = replace(noise, covariance=seen.covariance * model.antennas / level)
    if len(seen.energies) >= 64:
        # From the steps between windows, so that neither drift nor a missed primary counts.
        excess = (np.median(np.abs(np.diff(seen.energies))) / 0.954) ** 2 / point.variance
        if excess > 2.5 and noise.colour < 100:
            noise = replace(noise, colour=noise.colour * min(float(excess), 8))
    return noise


def _revised_scenario(point: OperatingPoint, stated: Scenario, evidence: Evidence) -> Scenario:
    old, white = point.scenario, point.white / math.sqrt(evidence.noise.level)
    activity = min(max(evidence.activity, 0.01), 0.99)
    r_ss = _estimate(evidence.direct, white, 0.0, old.r_ss)
    r_ps = _estimate(evidence.interference, white, 1.0, old.r_ps)
    snr_eigenvalues = _sensing_snr(point, stated.sensing, evidence)
    ratio = sum(snr_eigenvalues) / sum(old.sensing.snr_eigenvalues)
    if (
        abs(activity - old.activity) < 0.06
        and _close(r_ss, old.r_ss)
        and _close(r_ps, old.r_ps)
        and 0.9 < ratio < 1.2
    ):
        return old
    if ratio < 0.7:
        _log.warning(
            "The primary is sensed at a mean SNR of %.1f dB, less than the plan assumed. It now "
            "plans for that; set sensing.snr_db to protect the primary from the first frame.",
            10 * math.log10(np.mean(snr_eigenvalues)),
        )
    sensing = replace(old.sensing, snr_eigenvalues=snr_eigenvalues)
    return replace(old, activity=activity, r_ss=r_ss, r_ps=r_ps, sensing=sensing)


def _estimate(running: RunningCovariance, white: Complex, noise: float, old: Complex) -> Complex:
    """Whiten a running covariance and take the noise out; keep `old` while there is too little."""
    if running.count < max(16, 2 * len(white)):
        return old
    values, vectors = np.linalg.eigh(white @ running.mean @ white)
    return np.asarray((vectors * np.clip(values - noise, 1e-6, 1e10)) @ vectors.conj().T)


def _close(new: Complex, old: Complex) -> bool:
    return bool(np.linalg.norm(new - old) <= 0.25 * np.linalg.norm(old))


def _sensing_snr(
    point: OperatingPoint, stated: SensingModel, evidence: Evidence
) -> tuple[float, ...]:
    """The settings' sensing SNR, unless the primary is measured to be harder to detect.

    Only detected frames can be measured, and they overstate it. So a measurement may make the
    plan more careful, and never bolder.
    """
    if evidence.sensed.count < max(64, 16 * stated.antennas) or point.noise is None:
        return stated.snr_eigenvalues
    sensed = np.ix_(point.scenario.layout.sensed, point.scenario.layout.sensed)
    white = whitener(point.noise.reference.covariance[sensed])
    level = evidence.noise.level
    values = np.linalg.eigvalsh(white @ evidence.sensed.mean[sensed] @ white) - level
    if point.noise_origin == "white":
        values /= level
    measured = replace(stated, snr_eigenvalues=tuple(np.maximum(values, 1e-6)))
    deep_fade = np.array([0.01])
    harder = measured.fade.quantile(deep_fade) < 0.7 * stated.fade.quantile(deep_fade)
    return (measured if harder.item() else stated).snr_eigenvalues
