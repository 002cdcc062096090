"""A burst's samples when each sub-band allows a power of its own."""

from collections.abc import Sequence

import numpy as np

from sdr_cr.arrays import Complex64
from sdr_cr.dsp.shaping import Part, ShapedBurst
from sdr_cr.limits import MAX_SUBBANDS
from sdr_cr.messages import Decision
from sdr_cr.transmitter.burst import Samples
from sdr_cr.transmitter.feed import Fed

_LARGEST_SAMPLE = 0.999  # of full scale: some converters wrap round at exactly 1.0


def powers_well_formed(decision: Decision) -> bool:
    """Whether a decision's powers for sub-bands, if it has any, could have come from a run."""
    if (allowed := decision.subband_power_scale) is None:
        return True
    return (
        len(allowed) <= MAX_SUBBANDS
        and len(allowed).bit_count() == 1
        and all(0 <= power <= 1 for power in allowed)
        and min(allowed) == decision.power_scale
        and (decision.subband_occupancy is None or len(decision.subband_occupancy) == len(allowed))
    )


def payload_part(payload: Samples, first: int, count: int, gain: float, *, white: bool) -> Part:
    """Return `count` samples of a payload, from its sample `first` on."""
    return Part(count, lambda start, out: payload.write(first + start, gain, out), white)


class Shaped:
    """`Samples` for a whole burst, pilot included. Unit density is sent at `peak_amplitude`.

    If the payload is `fed`, its report is kept up to date with the gain that it has come down to.
    """

    def __init__(
        self,
        allowed: Sequence[float],
        parts: Sequence[Part],
        peak_amplitude: float,
        fed: Fed | None,
    ) -> None:
        self._burst = ShapedBurst(allowed, parts, _LARGEST_SAMPLE / peak_amplitude)
        self._fed, self._fed_gain = fed, 1.0 if fed is None else fed.gain

    def write(self, start: int, amplitude: float, out: Complex64) -> None:
        np.multiply(self._burst.read(start, start + len(out)), amplitude, out=out)
        if self._fed is not None:
            self._fed.gain = self._fed_gain * self._burst.part_gain * self._burst.peak_gain
