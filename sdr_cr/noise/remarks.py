"""Telling the user, once, why a run calls nothing idle, and what to change."""

import logging

from sdr_cr.notices import Warnings

# A run is remarked on after this long with no idle frame, which few bursts last.
_STUCK_S, _STUCK_WINDOWS = 2.0, 250
_STEADY_DB = 1.5  # a level that stays in a range this wide may be a new floor

CLIPPED = "Samples are clipped, and no such frame is called idle. Lower the radio's gain."
REOPENED = (
    "The source was reopened, and its gain may have changed. No frame is called idle until the "
    "noise is heard again as it was."
)
_BY_FLAG = {
    "below_noise": "the level is far under the noise reference. If the gain was lowered, restore "
    "it or calibrate again.",
    "unconfirmed": "the noise is not what it was before the source was reopened. Restore the gain, "
    "or calibrate and start again.",
    "coherent": "the channels are too alike to be noise. If they share noise, calibrate.",
    "dead_channel": "a channel is dead. Mend it, or leave it out of sensing.antennas.",
}
_NARROW = (
    "a narrow signal stands at %+.1f kHz from the centre. If it is a spur of the radio, run "
    "`sdr-cr calibrate` with the inputs terminated."
)
_STEADY = (
    "the level is steady at %.1f dBFS. If that is the noise, calibrate again or set "
    "sensing.noise_dbfs=%.1f."
)


class Remarks:
    """Counts the windows since the last idle one."""

    def __init__(self, frames_per_s: float) -> None:
        self.warnings = Warnings(logging.getLogger(__name__))
        self.windows = 0
        self._stuck_windows = max(_STUCK_WINDOWS, round(_STUCK_S * frames_per_s))
        self._lowest_dbfs = self._highest_dbfs = self._total_dbfs = 0.0

    def not_idle(self, energy_dbfs: float) -> bool:
        """Take a window that was not idle. Return true if it is now time to `explain`."""
        if not self.windows:
            self._lowest_dbfs, self._highest_dbfs, self._total_dbfs = energy_dbfs, energy_dbfs, 0.0
        self.windows += 1
        self._total_dbfs += energy_dbfs
        self._lowest_dbfs = min(self._lowest_dbfs, energy_dbfs)
        self._highest_dbfs = max(self._highest_dbfs, energy_dbfs)
        return self.windows == self._stuck_windows

    def explain(self, flags: list[str], narrow_hz: float | None, chance_range_db: float) -> None:
        """Give the cause. Levels of steady noise span `chance_range_db` by chance."""
        start = f"No frame has been idle for {self._stuck_windows:,} frames: "
        cause = next((_BY_FLAG[flag] for flag in flags if flag in _BY_FLAG), None)
        if cause is not None:
            self.warnings.once(start + cause)
        elif narrow_hz is not None:
            self.warnings.once(start + _NARROW, narrow_hz / 1e3)
        elif self._highest_dbfs - self._lowest_dbfs < _STEADY_DB + chance_range_db:
            level_dbfs = self._total_dbfs / self.windows
            self.warnings.once(start + _STEADY, level_dbfs, level_dbfs)
