"""The one rule for which noise reference a run uses."""

import logging
from collections.abc import Callable

from sdr_cr.arrays import Complex64, Samples, from_db
from sdr_cr.config import Settings
from sdr_cr.frame import FrameLayout
from sdr_cr.noise.reference import NoiseReference
from sdr_cr.noise.stretches import NoFloorError
from sdr_cr.noise.survey import survey, survey_array

_log = logging.getLogger(__name__)


def choose_reference(
    settings: Settings,
    channels: int,
    calibrated: NoiseReference | None = None,
    measure: Callable[[], NoiseReference | None] | None = None,
) -> NoiseReference | None:
    """Return the first that there is: the pinned level, the calibration, or what `measure` finds.

    With none of them no frame is idle, unless `sensing.learn_noise` lets the run learn one.
    """
    if (level_dbfs := settings.sensing.noise_dbfs) is not None:
        return NoiseReference.white(from_db(level_dbfs), channels, "pinned")
    if calibrated is None and measure is not None:
        return measure()
    return calibrated


def terminated_reference(
    layout: FrameLayout, quiet_samples: Callable[[], Complex64]
) -> NoiseReference:
    """Measure a simulated source's noise as `calibrate` would: from samples, not from the truth."""
    window = layout.pinned_sensing_samples
    return survey_array(quiet_samples(), layout.sensed, window, origin="simulated", quiet=True)


def surveyed_reference(
    settings: Settings,
    layout: FrameLayout,
    peek: Callable[[int, int], Samples],
    span: range,
    origin: str = "survey",
    warn: Callable[..., None] = _log.warning,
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
            full_scale=settings.source.full_scale,
        )
    except NoFloorError as error:
        if settings.sensing.detector == "eigenvalue":
            warn("No noise was found to measure (%s), so it is taken to be white.", error)
            return NoiseReference.white(1.0, layout.channels, "white")
        warn(
            "No noise reference: %s. Until there is one, no frame is called idle. Set "
            "sensing.noise_dbfs, or run `sdr-cr calibrate` on a quiet band or terminated inputs at "
            "the same gain, and set sensing.calibration.",
            error,
        )
        return None
