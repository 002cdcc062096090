"""How one complex sample is stored, and its exact conversion to `Samples`."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from sdr_cr.arrays import Samples
from sdr_cr.errors import InputError

Octets = NDArray[np.uint8]

_GRAMMAR = re.compile(r"([cr]?)([fisu])(\d\d?)(?:[_-]?([lb])e)?", re.ASCII)
_WIDTHS = {"f": (16, 32, 64), "i": (8, 16, 24, 32, 64), "u": (8, 16, 32, 64)}
_ALIASES = {
    "fc32": "cf32",  # UHD
    "fc64": "cf64",
    "sc8": "ci8",
    "sc16": "ci16",
    "sc32": "ci32",
    "complex64": "cf32",  # NumPy
    "complex128": "cf64",
    "cfile": "cf32",  # GNU Radio
    "complex": "cf32",  # Universal Radio Hacker, which counts I and Q bits together
    "complex16s": "ci8",
    "complex16u": "cu8",
    "complex32s": "ci16",
    "complex32u": "cu16",
}


@dataclass(frozen=True)
class Datatype:
    """An I value then a Q value, each of `bits` bits."""

    kind: str  # "f", "i" or "u"
    bits: int
    big_endian: bool = False
    real: bool = False  # no Q value; recognised only to be refused

    def __str__(self) -> str:
        return f"{'r' if self.real else 'c'}{self.kind}{self.bits}{'_be' * self.big_endian}"

    @property
    def sample_bytes(self) -> int:
        return self.bits // 4

    @cached_property
    def stored(self) -> np.dtype[Any]:
        """The type of one I or Q value; for 24 bits, that which it is widened to."""
        order: Literal["<", ">"] = ">" if self.big_endian else "<"
        return np.dtype(f"{order}{self.kind}{4 if self.bits == 24 else self.bits // 8}")

    @cached_property
    def _direct(self) -> bool:
        return self.stored in (np.float32, np.int16, np.int8, np.uint8)

    @cached_property
    def sample_type(self) -> np.dtype[Any]:
        """The type of what `decode` returns."""
        return self.stored if self._direct and self.kind != "f" else np.dtype(np.complex64)

    def decode(self, octets: Octets, channels: int) -> Samples:
        """Return interleaved bytes as samples: a view, if the kernels can read them as they are."""
        if not self._direct:
            return self._to_float32(octets).view(np.complex64).reshape(-1, channels)
        values = octets.view(self.sample_type)
        if not values.flags.aligned:
            values = octets.copy().view(self.sample_type)
        return values.reshape((-1, channels) if self.kind == "f" else (-1, channels, 2))

    def _to_float32(self, octets: Octets) -> NDArray[np.float32]:
        if self.bits == 24:  # becomes the top three bytes of a 32-bit value
            wide = np.zeros((len(octets) // 3, 4), np.uint8)
            wide[:, slice(0, 3) if self.big_endian else slice(1, 4)] = octets.reshape(-1, 3)
            octets = wide.reshape(-1)
        values = octets.view(self.stored)
        if self.kind == "f":
            with np.errstate(all="ignore"):
                return values.astype(np.float32)
        size = self.stored.itemsize
        if self.kind == "u":  # flipping the top bit takes the offset away before any rounding
            values = (values ^ self.stored.type(1 << 8 * size - 1)).view(f"i{size}")
        scaled = values.astype(np.float32)
        scaled *= np.float32(2.0 ** (1 - 8 * size))
        return scaled


def find_datatype(text: str) -> Datatype | None:
    """Return the datatype that `text` names in any usual spelling; little-endian if unmarked."""
    word = text.strip().lower()
    stem, mark, order = word.partition("_")
    match = _GRAMMAR.fullmatch(_ALIASES.get(stem, stem) + mark + order)
    if match is None:
        return None
    kind, bits = match[2].replace("s", "i"), int(match[3])
    if bits not in _WIDTHS[kind]:
        return None
    return Datatype(kind, bits, big_endian=match[4] == "b" and bits > 8, real=match[1] != "c")


def parse_format(text: str) -> Datatype:
    """Return the complex datatype that ``--format`` names."""
    datatype = find_datatype(text)
    if datatype is None or datatype.real:
        fault = "is not a known sample format" if datatype is None else "is real-valued, not I/Q"
        raise InputError(
            f"--format (source.format) {text!r} {fault}. Use cf32, cf64, ci8, ci16, ci32, cu8, "
            "cu16 or cu32, with _be after it for big-endian."
        )
    return datatype


def real_valued(name: str, evidence: str, mend: str = "") -> InputError:
    """The refusal of samples that have no Q part."""
    return InputError(
        f"{name} holds real-valued samples ({evidence}), not complex I/Q. "
        + (mend or "Record I/Q, or convert it to complex baseband first.")
    )
