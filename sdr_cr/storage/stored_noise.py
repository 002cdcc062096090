"""A noise reference as calibrations and recordings store it."""

from typing import Annotated, Self

import msgspec
import numpy as np
from msgspec import Meta

from sdr_cr.arrays import from_pairs, to_pairs
from sdr_cr.dsp.periodogram import BINS
from sdr_cr.errors import InputError
from sdr_cr.messages import Pair
from sdr_cr.noise.reference import NoiseReference

_Level = Annotated[float, Meta(ge=1, le=100)]
_Spectrum = Annotated[
    list[Annotated[float, Meta(ge=0, le=BINS)]], Meta(min_length=BINS, max_length=BINS)
]


class StoredNoise(msgspec.Struct, kw_only=True):
    covariance: list[list[Pair]]
    dc: list[Pair] | None = None
    colour: Annotated[float, Meta(ge=1, le=1e6)]
    wander: Annotated[float, Meta(ge=0, le=10)]
    start_level: _Level = 1.0
    top_level: _Level = 1.0
    least_level: _Level = 1.0
    spectrum: _Spectrum | None = None  # release 0.1 stored none

    @classmethod
    def of(cls, reference: NoiseReference) -> Self:
        return cls(
            covariance=to_pairs(reference.covariance),
            dc=None if reference.dc is None else to_pairs(reference.dc),
            colour=reference.colour,
            wander=reference.wander,
            start_level=reference.start_level,
            top_level=reference.top_level,
            least_level=reference.least_level,
            spectrum=None if reference.spectrum is None else reference.spectrum.tolist(),
        )

    def reference(self, channels: int, origin: str, name: str) -> NoiseReference:
        """Return the reference, checked. `name` is the file that it came from."""
        lengths = {
            len(self.covariance),
            *map(len, self.covariance),
            len(self.dc or self.covariance),
        }
        if lengths == {channels}:
            covariance = from_pairs(self.covariance)
            scale = np.abs(covariance).max()
            if (
                1e-30 < scale < 1e30
                and np.abs(covariance - covariance.conj().T).max() < 1e-4 * scale
                and np.linalg.eigvalsh(covariance)[0] > -1e-6 * scale
            ):
                return NoiseReference(
                    covariance=covariance,
                    dc=from_pairs(self.dc) if self.dc else None,
                    colour=self.colour,
                    wander=self.wander,
                    start_level=self.start_level,
                    top_level=max(self.top_level, self.least_level),
                    least_level=self.least_level,
                    spectrum=None if self.spectrum is None else np.array(self.spectrum),
                    origin=origin,
                )
        raise InputError(
            f"The noise in {name} is not a covariance of {channels} channels. Measure it again."
        )
