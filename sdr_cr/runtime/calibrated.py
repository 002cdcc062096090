"""What a calibration file says of a source, and whether that can still be trusted."""

import logging
import time
from dataclasses import dataclass, replace
from pathlib import Path

from sdr_cr.config import Settings
from sdr_cr.messages import Pair
from sdr_cr.noise.reference import NoiseReference
from sdr_cr.sources.base import SourceInfo
from sdr_cr.storage.calibration_file import FRESH_S, Calibration

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Calibrated:
    """The noise and the array, as `sensing.calibration` gives them."""

    reference: NoiseReference | None = None
    stale: bool = False
    response: list[Pair] | None = None  # if it can still be trusted
    full_scale_dbm: float | None = None


def read_calibration(settings: Settings, info: SourceInfo) -> Calibrated:
    if settings.sensing.calibration is None:
        return Calibrated()
    path = Path(settings.sensing.calibration)
    calibration = Calibration.read(path, info)
    reference = calibration.noise.reference(info.channels, "calibration", str(path))
    age_s = time.time() - calibration.created_unix_s
    in_use = settings.sensing.noise_dbfs is None
    stale = age_s > FRESH_S and in_use and info.total_samples is None
    if stale:
        _log.warning("%s is %.0f hours old. Run `sdr-cr calibrate` again.", path, age_s / 3600)
    response = calibration.response
    gains = response.gains if response and len(response.gains) == info.channels else None
    if gains and not info.keeps_phases:
        _log.warning(
            "The phases in %s are stale: a radio with several oscillators takes new ones each "
            "time it is opened. Weights do not need them; only the beam pattern is left out.", path
        )  # fmt: skip
        gains, stale = None, True
    if response and any(response.lags_samples):
        _log.warning(
            "%s shows the channels %s samples apart, which blunts every null. Restart the radio, "
            "and calibrate again.", path, response.lags_samples,
        )  # fmt: skip
    # The DC offset is measured afresh: a radio trims it each time it is opened.
    return Calibrated(replace(reference, dc=None), stale, gains, calibration.full_scale_dbm)
