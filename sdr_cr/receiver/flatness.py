"""Saying so when one weight for each antenna cannot serve the whole band."""

import logging

import numpy as np

from sdr_cr.dsp.pilot import PilotFit

_PILOTS = 20  # are averaged, so that neither a fade nor a primary's chance correlation decides
# Echoes from other directions with this share of the pilot's power cost about 1 dB of array gain,
# and far more of a null. An echo from the same direction, as a fractional delay gives, costs none.
_ECHO_SHARE = 0.2

_log = logging.getLogger(__name__)


class FlatnessCheck:
    """It looks at a run's first pilots, and at one in `_PILOTS` after them."""

    def __init__(self) -> None:
        self._seen = self._used = 0
        self._direct = self._across = 0.0
        self._said = False

    def observe(self, fit: PilotFit | None) -> None:
        if self._said or fit is None or not fit.found:
            return
        self._seen += 1
        if self._seen > _PILOTS and self._seen % _PILOTS:
            return
        # Weighted against this frame's interference, whose chance correlation is then small.
        loading = 1e-6 * float(fit.residual.trace().real) + 1e-30
        precision = np.linalg.inv(fit.residual + loading * np.eye(len(fit.channel)))
        steering = precision @ fit.channel
        direct = float(np.vdot(fit.channel, steering).real)
        along = float(np.vdot(steering, fit.echoes @ steering).real) / (direct + 1e-300)
        self._across += float(np.trace(precision @ fit.echoes).real) - along
        self._direct += direct
        self._used += 1
        if self._used % _PILOTS:
            return
        share, self._across, self._direct = self._across / (self._direct + 1e-300), 0.0, 0.0
        if share > _ECHO_SHARE:
            self._said = True
            _log.warning(
                "The channel is far from flat: its echoes hold %.0f %% as much power as its main "
                "path, and one weight for each antenna wastes rate. Set band.subbands = 16.",
                100 * share,
            )
