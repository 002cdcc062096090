"""Everything that a plan depends on."""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from sdr_cr.arrays import Complex, Real
from sdr_cr.config import Settings
from sdr_cr.config.loading import primary_antennas
from sdr_cr.config.matrices import covariance
from sdr_cr.errors import InputError
from sdr_cr.frame import FrameLayout
from sdr_cr.theory.detection import Detector, EnergyDetector, SensingModel
from sdr_cr.theory.eigenvalue import EigenvalueDetector
from sdr_cr.theory.outage import PrimaryLink


def from_db(level_db: float) -> float:
    """Return the power ratio that a level in decibels stands for."""
    return float(10 ** (level_db / 10))


def primary_link(settings: Settings) -> PrimaryLink:
    primary, size = settings.primary, primary_antennas(settings)
    return PrimaryLink(
        from_db(primary.snr_db)
        * covariance("primary.r_pp", primary.r_pp, size, primary.correlation),
        from_db(primary.inr_db)
        * covariance("primary.r_sp", primary.r_sp, size, primary.correlation),
        from_db(primary.sinr_threshold_db),
    )


def sensing_snr_db(settings: Settings) -> float:
    snr_db = settings.sensing.snr_db
    return settings.secondary.inr_db if snr_db is None else snr_db


@dataclass(frozen=True, eq=False, kw_only=True)
class Scenario:
    """Covariances are ``(M, M)``, in units of the noise, and at the secondary's peak power."""

    layout: FrameLayout
    link: PrimaryLink
    outage_target: float
    activity: float
    r_ss: Complex
    r_ps: Complex
    sensing: SensingModel
    false_alarm: float | None  # pins
    detection: float | None
    interference: Literal["frame", "average"]
    mode: Literal["hybrid", "interweave", "underlay"]
    model: Literal["exact", "paper"]
    must_sense: bool = False

    @classmethod
    def of(cls, settings: Settings) -> Self:
        """Return the scenario that settings describe, before anything is measured."""
        layout, secondary, sensing = FrameLayout.of(settings), settings.secondary, settings.sensing
        if settings.design.model == "paper" and sensing.detector != "energy":
            raise InputError(
                "design.model = paper has only the energy detector. Change it or sensing.detector."
            )
        r_ss = covariance("secondary.r_ss", secondary.r_ss, layout.channels, secondary.correlation)
        r_ps = covariance("secondary.r_ps", secondary.r_ps, layout.channels, secondary.correlation)
        sensed = np.maximum(np.linalg.eigvalsh(r_ps[np.ix_(layout.sensed, layout.sensed)]), 1e-15)
        scenario = cls(
            layout=layout,
            link=primary_link(settings),
            outage_target=settings.primary.outage_target,
            activity=settings.primary.activity,
            r_ss=from_db(secondary.snr_db) * r_ss,
            r_ps=from_db(secondary.inr_db) * r_ps,
            sensing=SensingModel(
                detector=sensing.detector,
                snr_eigenvalues=tuple(from_db(sensing_snr_db(settings)) * sensed),
                rayleigh=sensing.fading == "rayleigh",
                uncertainty=from_db(sensing.noise_uncertainty_db),
            ),
            false_alarm=sensing.false_alarm,
            detection=sensing.detection,
            interference=settings.beam.interference,
            mode=settings.design.mode,
            model=settings.design.model,
        )
        window = layout.pinned_sensing_samples or layout.usable_samples
        if window < (fewest := scenario.detector().fewest_samples):
            raise InputError(
                f"The {sensing.detector} detector needs {fewest} samples, and has {window}. "
                "Raise sensing.duration_s or frame.duration_s."
            )
        return scenario

    def detector(self) -> Detector:
        energy = self.sensing.detector == "energy"
        return EnergyDetector(self.sensing) if energy else EigenvalueDetector(self.sensing)

    def data_share(self, sensing_samples: Real | int) -> Real:
        """What is left of the frame. Listening is planned as if sensing took no time."""
        spent = np.asarray(sensing_samples) * (not self.layout.listen)
        return np.asarray((self.layout.usable_samples - spent) / self.layout.frame_samples)

    def branches(self, false_alarm: Real, miss: Real) -> list[tuple[Real, Real]]:
        """For the idle call and the busy call: its chance, and the primary's given that call."""
        on, off = self.activity, 1 - self.activity
        pairs = ((off * (1 - false_alarm), on * miss), (off * false_alarm, on * (1 - miss)))
        return [(absent + there, there / (absent + there + 1e-300)) for absent, there in pairs]
