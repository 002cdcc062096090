"""From settings to the plain numbers that the theory works on."""

import numpy as np

from sdr_cr.arrays import from_db
from sdr_cr.config import Settings
from sdr_cr.config.matrices import covariance
from sdr_cr.errors import InputError
from sdr_cr.frame import FrameLayout
from sdr_cr.receiver.detectors import BUILT_IN, Detector
from sdr_cr.receiver.link_budget import primary_link
from sdr_cr.theory.detection import SensingModel
from sdr_cr.theory.scenario import Scenario


def sensing_snr_db(settings: Settings) -> float:
    snr_db = settings.sensing.snr_db
    return settings.secondary.inr_db if snr_db is None else snr_db


def scenario_of(settings: Settings, detector: Detector | None = None) -> Scenario:
    """Return the scenario that settings describe, before anything is measured.

    `detector` takes the place of the one that the settings name.
    """
    layout, secondary, sensing = FrameLayout.of(settings), settings.secondary, settings.sensing
    detector = detector or BUILT_IN[sensing.detector]
    if settings.design.model == "paper" and detector is not BUILT_IN["energy"]:
        raise InputError(
            "design.model = paper has only the energy detector. Change it or sensing.detector, "
            "and give no detector of your own."
        )
    r_ss = covariance("secondary.r_ss", secondary.r_ss, layout.channels, secondary.correlation)
    r_ps = covariance("secondary.r_ps", secondary.r_ps, layout.channels, secondary.correlation)
    sensed = r_ps[np.ix_(layout.sensed, layout.sensed)]
    sensed_gains = np.maximum(np.linalg.eigvalsh(sensed), 1e-15)
    snrs = tuple(from_db(sensing_snr_db(settings)) * sensed_gains)
    scenario = Scenario(
        layout=layout,
        link=primary_link(settings),
        outage_target=settings.primary.outage_target,
        activity=settings.primary.activity,
        r_ss=from_db(secondary.snr_db) * r_ss,
        r_ps=from_db(secondary.inr_db) * r_ps,
        sensing=SensingModel(
            snr_eigenvalues=snrs,
            snr_eigenvectors=np.linalg.eigh(sensed)[1],
            rayleigh=sensing.fading == "rayleigh",
            uncertainty=from_db(sensing.noise_uncertainty_db),
        ),
        stated_snr_eigenvalues=snrs,
        error_model=detector.error_model,
        false_alarm=sensing.false_alarm,
        detection=sensing.detection,
        interference=settings.beam.interference,
        mode=settings.design.mode,
        model=settings.design.model,
        mean_on_s=settings.primary.mean_on_s,
        reaction_s=None if settings.design.model == "paper" else settings.transmitter.reaction_s,
        pilot_search_samples=settings.pilot.search_samples if len(layout.pilot) else 0,
    )
    window = layout.pinned_sensing_samples or layout.usable_samples
    if window < (fewest := scenario.errors().fewest_samples):
        raise InputError(
            f"The {detector.name} detector needs {fewest} samples, and has {window}. "
            "Raise sensing.duration_s or frame.duration_s."
        )
    return scenario
