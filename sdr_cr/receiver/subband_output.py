"""The output of a receiver with sub-bands: one stream, in which the secondary is as it was sent."""

from collections.abc import Sequence

import numpy as np

from sdr_cr.arrays import Complex, Complex64
from sdr_cr.dsp.equaliser import Equaliser
from sdr_cr.frame import FrameLayout
from sdr_cr.receiver.combiner import Steering
from sdr_cr.receiver.held_frame import HeldFrame

# The filters are made anew for each onset up to this many in a frame. The last takes in the rest.
_MOST_CHANGES = 4


class SubbandOutput:
    """Gain, phase and delay are taken out. The carrier offset is left in, as with one band."""

    def __init__(self, layout: FrameLayout) -> None:
        self._layout = layout
        self._equaliser = Equaliser(layout.pilot, layout.subbands)
        self._changes: list[tuple[int, Complex]] = []  # (B, M) weights, each from its sample on

    def start(self, steerings: Sequence[Steering]) -> None:
        self._changes = [(0, np.array([self._unit_gain(each) for each in steerings]))]

    def reweight(self, sample: int, band: int, steering: Steering) -> None:
        """Use new weights in one sub-band, from this sample of the frame on."""
        if sample > self._changes[-1][0] and len(self._changes) <= _MOST_CHANGES:
            self._changes.append((sample, self._changes[-1][1].copy()))
        self._changes[-1][1][band] = self._unit_gain(steering)

    def _unit_gain(self, steering: Steering) -> Complex:
        weights, channel = steering.weights, steering.channel
        if weights is None or channel is None or not abs(gain := np.vdot(channel, weights)) > 1e-12:
            return np.zeros(self._layout.channels, np.complex128)
        return np.asarray(weights / gain)

    def equalised(
        self, frame: HeldFrame, pilot_start: int, delay: int | None, cycles_per_sample: float
    ) -> Complex64:
        """Return the ``(n,)`` data. It is zeros where there were no weights, or no samples.

        The pilot was due at the frame's sample `pilot_start`. It came `delay` later, if at all.
        """
        equaliser, length = self._equaliser, len(self._layout.pilot)
        half, data_start = equaliser.taps // 2, pilot_start + length + (delay or 0)
        output = np.zeros(self._layout.frame_samples - pilot_start - length, np.complex64)
        if not self._changes[0][1].any():
            return output
        about_pilot = None
        if delay is not None:
            first, count = pilot_start + delay - half, equaliser.pilot_samples + equaliser.taps
            about_pilot = frame.steadied(first, count, half + length / 2, cycles_per_sample)
            about_pilot = np.nan_to_num(about_pilot, nan=0, posinf=0, neginf=0)
        starts = [min(max(sample - data_start, 0), len(output)) for sample, _ in self._changes]
        for (_, weights), start, stop in zip(
            self._changes, starts, [*starts[1:], len(output)], strict=True
        ):
            if stop > start and weights.any():
                with np.errstate(all="ignore"):
                    filters = equaliser.design(weights, about_pilot)
                    equaliser.apply(filters, frame.samples, data_start + start, output[start:stop])
        if not np.isfinite(output.sum()):
            output[~np.isfinite(output)] = 0
        return output
