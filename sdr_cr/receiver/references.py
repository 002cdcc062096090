"""Where the noise reference comes from: pinned by the user, surveyed, or learned while running."""

import logging
from collections.abc import Callable

import numpy as np

from sdr_cr.arrays import Complex64, Samples, to_complex64
from sdr_cr.config import Settings
from sdr_cr.frame import FrameLayout
from sdr_cr.noise.reference import NoiseReference
from sdr_cr.noise.stretches import NoFloorError
from sdr_cr.noise.survey import survey
from sdr_cr.theory.scenario import from_db

_log = logging.getLogger(__name__)


def pinned_reference(settings: Settings, channels: int) -> NoiseReference | None:
    level_dbfs = settings.sensing.noise_dbfs
    if level_dbfs is None:
        return None
    return NoiseReference.white(from_db(level_dbfs), channels, "pinned")


def surveyed_reference(
    settings: Settings,
    layout: FrameLayout,
    peek: Callable[[int, int], Samples],
    span: range,
    origin: str = "survey",
) -> NoiseReference | None:
    """Return the floor of the samples in `span`; without one, say why and return `None`."""
    try:
        return survey(
            peek,
            span,
            layout.sensed,
            layout.pinned_sensing_samples,
            origin=origin,
            drift_limit_db=settings.sensing.noise_drift_db,
        )
    except NoFloorError as error:
        if settings.sensing.detector == "eigenvalue":
            _log.warning("No noise was found to measure (%s), so it is taken to be white.", error)
            return NoiseReference.white(1.0, layout.channels, "white")
        _log.warning(
            "No noise reference: %s. Until there is one, no frame is called idle. "
            "Set sensing.noise_dbfs or sensing.calibration.",
            error,
        )
        return None


class Learner:
    """Keeps the first sensing windows of a run, to survey them."""

    def __init__(self, settings: Settings, layout: FrameLayout) -> None:
        self._settings, self._layout = settings, layout
        self._parts: list[Complex64] = []
        self._room = (1 << 21) // layout.channels
        self._window_room = self._room // 64
        self._windows = self._samples = self._in_window = 0

    @property
    def full(self) -> bool:
        return self._samples >= self._room or (self._windows >= 64 and self._samples >= 16384)

    def add(self, samples: Samples, last: bool) -> None:
        if self.full:
            return
        kept = samples[: self._window_room - self._in_window]
        self._parts.append(np.array(to_complex64(kept)))
        self._in_window += len(kept)
        if last:
            self._samples += self._in_window
            self._windows, self._in_window = self._windows + 1, 0

    def reference(self) -> NoiseReference | None:
        x = np.concatenate(self._parts)
        return surveyed_reference(
            self._settings, self._layout, lambda at, n: x[at : at + n], range(len(x)), "learned"
        )
