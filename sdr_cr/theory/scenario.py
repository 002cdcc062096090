"""Everything that a plan depends on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from sdr_cr.arrays import Complex, Real
from sdr_cr.frame import FrameLayout
from sdr_cr.theory.constraint import OutageConstraint
from sdr_cr.theory.detection import ErrorModel, SensingModel
from sdr_cr.theory.link import PrimaryLink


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
    stated_snr_eigenvalues: tuple[float, ...]  # the settings' own, whatever `sensing` has learned
    error_model: Callable[[SensingModel], ErrorModel]
    false_alarm: float | None  # either of these two pins the threshold
    detection: float | None
    interference: Literal["frame", "average"]
    mode: Literal["hybrid", "interweave", "underlay"]
    model: Literal["exact", "paper"]
    mean_on_s: float | None = None  # of the primary's bursts; absent if it keeps to the frames
    reaction_s: float | None = None  # in which the transmitter obeys an onset, if it does
    pilot_search_samples: int = 0  # after the pilot is due, for which its search goes on
    must_sense: bool = False

    @property
    def constraint(self) -> OutageConstraint:
        return OutageConstraint(self.link.curve, self.outage_target)

    def errors(self) -> ErrorModel:
        """Return the detector's false alarms and misses in this scenario."""
        return self.error_model(self.sensing)

    def data_share(self, sensing_samples: Real | int) -> Real:
        """What is left of the frame. Listening is planned as if sensing took no time."""
        spent = np.asarray(sensing_samples) * (not self.layout.listen)
        return np.asarray((self.layout.usable_samples - spent) / self.layout.frame_samples)

    def branches(self, false_alarm: Real, miss: Real) -> list[tuple[Real, Real]]:
        """For the idle call and the busy call: its chance, and the primary's given that call."""
        on, off = self.activity, 1 - self.activity
        pairs = ((off * (1 - false_alarm), on * miss), (off * false_alarm, on * (1 - miss)))
        return [(absent + there, there / (absent + there + 1e-300)) for absent, there in pairs]
