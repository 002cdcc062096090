"""Each sub-band's channel and interference, from a pilot whose timing is known."""

import numpy as np

from sdr_cr.arrays import Complex64
from sdr_cr.dsp.channeliser import Channeliser
from sdr_cr.dsp.pilot import PilotFit

# The channel changes within a sub-band too, which shows as the pilot at neighbouring lags. These
# are in halves of the sub-band's samples, since whole ones cannot follow it out to the edges.
_SHIFTS = (0, 1, -1, 2, -2)


class SubbandPilot:
    """A least-squares fit of the pilot, as each sub-band sees it."""

    def __init__(self, pilot: Complex64, subbands: int, channeliser: Channeliser) -> None:
        self._channeliser = channeliser
        reach = max(_SHIFTS) * subbands // 2
        padded, one = np.pad(pilot, reach)[:, None], Channeliser(subbands, 1)
        # The pilot is followed by unknown data, which the earlier shifts reach into.
        self.samples = len(pilot) - reach
        columns = [
            one.split(padded[reach - shift * subbands // 2 :][: self.samples])[..., 0]
            for shift in _SHIFTS
        ]
        basis, triangle = np.linalg.qr(np.stack(columns, axis=-1).astype(np.complex128))
        self._basis = basis.conj().transpose(0, 2, 1)  # (B, shifts, n), orthonormal rows
        self._norms = triangle[:, 0, 0]

    def fit(self, aligned: Complex64, sent: list[bool]) -> list[PilotFit | None]:
        """Fit ``(samples, M)`` that start with the pilot and have no offset, in DC or frequency.

        `sent` says in which sub-bands it is known to be there. Samples that are not finite give
        `None`.
        """
        x = self._channeliser.split(aligned).astype(np.complex128)
        along = self._basis @ x
        count, free = x.shape[1], x.shape[1] - len(_SHIFTS)
        residuals = (
            x.transpose(0, 2, 1) @ x.conj() - along.transpose(0, 2, 1) @ along.conj()
        ) / free
        # Each shift also caught one sample's worth of the noise and interference.
        echoes = (
            along[:, 1:].transpose(0, 2, 1) @ along[:, 1:].conj() - (len(_SHIFTS) - 1) * residuals
        )
        channels, echoes = along[:, 0] / self._norms[:, None], echoes / count
        if not np.isfinite(residuals).all():
            return [None] * len(sent)
        return [
            PilotFit(found, 0, 0.0, channels[b], residuals[b], free, echoes[b])
            for b, found in enumerate(sent)
        ]
