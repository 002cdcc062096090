"""The loop's delay: how much later than planned the receiver hears a burst."""

import logging
from collections import deque

from sdr_cr.config import Settings
from sdr_cr.config.transmitter import margin_samples
from sdr_cr.messages import Beam, Decision
from sdr_cr.notices import Warnings

_log = logging.getLogger(__name__)

_MEMORY_BEAMS = 16  # enough to show the jitter
_HOST_STEP_S = 5e-4  # the run moves its estimate of a frame's start by less than this at a time


class LoopDelay:
    """Learns the delay from each beam's pilot, and widens the margin if it is too small."""

    def __init__(self, settings: Settings) -> None:
        self._settings, transmitter = settings, settings.transmitter
        # Until a pilot has measured the delay, the margin is the user's bound on it.
        self.latest_s = 0.0 if transmitter.shared_clock else transmitter.margin_s
        self._recent: deque[int] = deque(maxlen=_MEMORY_BEAMS)  # in samples
        self._widened = 0  # the margin in samples, if the settings' is too small
        self._warnings = Warnings(_log)

    def margin_samples(self, rate_hz: float) -> int:
        """Return how long before the end of its frame a burst must end."""
        return max(self._stated_samples(rate_hz), self._widened)

    def note(self, beam: Beam, decision: Decision, start: int) -> None:
        """Take the beam of a burst that was planned for sample `start` of its frame."""
        if beam.delay_samples is None or abs(beam.delay_samples) >= decision.frame_samples:
            return
        started_late = start - decision.sensing_samples - decision.guard_samples
        recent, rate_hz = self._recent, decision.rate_hz
        recent.append(max(beam.delay_samples - started_late, 0))
        self.latest_s, self._widened = recent[-1] / rate_hz, 0
        shared, search = (
            self._settings.transmitter.shared_clock,
            self._settings.pilot.search_samples,
        )
        longest, spare = max(recent), 0 if shared else round(_HOST_STEP_S * rate_hz)
        if longest <= search or longest + spare <= self._stated_samples(rate_hz):
            return
        jitter = longest - min(recent)
        self._widened = longest + jitter + max(spare, search)
        self._warnings.once(
            "The receiver hears bursts %.3g ms late, so they could reach its next sensing window. "
            "They now end earlier. For both the run and the transmitter, set %s.",
            1e3 * longest / rate_hz,
            f"pilot.search_samples = {2 * longest}"
            if shared
            else f"transmitter.margin_s = {1.5 * (longest + spare) / rate_hz:.2g}",
        )

    def _stated_samples(self, rate_hz: float) -> int:
        settings = self._settings
        return margin_samples(settings.transmitter, settings.pilot.search_samples, rate_hz)
