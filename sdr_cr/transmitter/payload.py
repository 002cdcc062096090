"""The samples that follow the pilot."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sdr_cr.arrays import Complex64
from sdr_cr.dsp.builtin_payload import builtin_payload
from sdr_cr.errors import InputError

MAX_PAYLOAD_SAMPLES = 1 << 24
_MIN_CYCLE_SAMPLES = 1 << 16  # a shorter payload is repeated up to this, so that copies are long


class Payload:
    """An endless repetition of some samples, scaled to unit mean power."""

    def __init__(self, samples: ArrayLike | None = None) -> None:
        values = builtin_payload() if samples is None else np.atleast_1d(np.squeeze(samples))
        if (
            values.dtype.kind not in "cfi"
            or values.ndim != 1
            or not 0 < len(values) <= MAX_PAYLOAD_SAMPLES
        ):
            raise InputError(
                f"The payload is {values.dtype} of shape {values.shape}. "
                f"Give one row of 1 to {MAX_PAYLOAD_SAMPLES:,} complex samples."
            )
        with np.errstate(all="ignore"):
            powers = np.square(np.abs(values, dtype=None if values.dtype.kind == "c" else float))
            mean = float(powers.mean(dtype=float))
        if not 1e-30 < mean < 1e30:
            raise InputError("The payload is all zeros, not finite or absurd. Check its format.")
        repeats = -(-_MIN_CYCLE_SAMPLES // len(values))
        self._cycle = np.tile((values / np.sqrt(mean)).astype(np.complex64), repeats)
        self._energies = np.append(0.0, np.tile(powers, repeats).cumsum(dtype=float) / mean)
        self.peak = float(np.sqrt(powers.max() / mean))

    def mean_power(self, start: int, count: int) -> float:
        return (self._energy_before(start + count) - self._energy_before(start)) / max(count, 1)

    def write(self, start: int, amplitude: float, out: Complex64) -> None:
        """Fill `out`, of shape ``(n,)``, from sample `start` on."""
        done = 0
        while done < len(out):
            at = (start + done) % len(self._cycle)
            piece = self._cycle[at : at + len(out) - done]
            np.multiply(piece, amplitude, out=out[done : done + len(piece)])
            done += len(piece)

    def _energy_before(self, index: int) -> float:
        cycles, rest = divmod(index, len(self._cycle))
        return float(cycles * self._energies[-1] + self._energies[rest])


def read_payload(path: str | os.PathLike[str]) -> NDArray[Any]:
    """Map a ``.npy`` file, or any other as raw cf32."""
    try:
        if Path(path).suffix.lower() == ".npy":
            return np.lib.format.open_memmap(path, mode="r")
        return np.memmap(path, "<c8", mode="r")
    except OSError as error:
        raise InputError(f"Cannot read the payload {path}: {error.strerror}.") from None
    except Exception:  # NumPy's header parser raises half a dozen kinds
        raise InputError(
            f"The payload {path} is neither a .npy array nor whole cf32 samples. Save it as one."
        ) from None
