"""Rohde & Schwarz iq-tar: an XML description beside little-endian samples, usually in a tar."""

import logging
import math
from xml.etree.ElementTree import Element

import numpy as np
from defusedxml import ElementTree

from sdr_cr.arrays import Samples
from sdr_cr.errors import InputError
from sdr_cr.limits import MAX_XML_BYTES
from sdr_cr.sources.files.archives import Entry, base_name
from sdr_cr.sources.files.datatypes import Datatype, real_valued
from sdr_cr.sources.files.recording import Recording
from sdr_cr.sources.files.stores import (
    InterleavedStore,
    ScaledStore,
    Store,
    check_channels,
    whole_samples,
)

log = logging.getLogger(__name__)

_ROOT = "RS_IQ_TAR_FileFormat"
_DATATYPES = {f"int{bits}": Datatype("i", bits) for bits in (8, 16, 32)} | {
    f"float{bits}": Datatype("f", bits) for bits in (32, 64)
}
_PREFIXES = {"": 1.0, "G": 1e9, "M": 1e6, "k": 1e3, "m": 1e-3, "u": 1e-6, "µ": 1e-6}
_MAX_GAIN = 1e30  # and its inverse: float32 must hold it


class _PolarStore(ScaledStore):
    """Pairs of a magnitude, which alone is scaled, and a phase in radians."""

    def fetch(self, start: int, count: int) -> Samples:
        pairs = self._store.fetch(start, count)
        with np.errstate(all="ignore"):
            return np.asarray(pairs.real * self._gain * np.exp(1j * pairs.imag), np.complex64)


class _Description:
    def __init__(self, entry: Entry) -> None:
        self.name = str(entry)
        file = entry.open()
        if file.size > MAX_XML_BYTES:
            raise InputError(
                f"{entry} is over the limit of {MAX_XML_BYTES >> 20} MiB for an iq-tar "
                "description. Take its PreviewData out."
            )
        try:
            self._root: Element = ElementTree.fromstring(file.read(0, file.size), forbid_dtd=True)
        except (SyntaxError, ValueError, LookupError) as error:  # the last, for an unknown encoding
            raise InputError(f"{entry} is not plain, valid XML: {error}. Mend it there.") from None
        if self._root.tag.rpartition("}")[2] != _ROOT:
            raise InputError(f"{entry} has no {_ROOT} element. Name a capture instead.")

    def text(self, path: str) -> str:
        element = self._find(path)
        return "" if element is None else (element.text or "").strip()

    def number(self, path: str, unit: str = "") -> float | None:
        if (element := self._find(path)) is None:
            return None
        stated = element.get("unit", unit).strip() if unit else ""
        try:
            value = float(element.text or "") * _PREFIXES[stated.removesuffix(unit)]
        except (ValueError, KeyError):
            value = math.nan
        if not (0 <= value < math.inf and (unit or value.is_integer())):
            shown = f"{self.text(path)} {stated}".strip()[:40]
            raise InputError(
                f"{self.name}: {path.lstrip('./')} is {shown!r}. "
                f"Make it a {f'number of {unit}' if unit else 'whole number'}, from 0 up."
            )
        return value

    def _find(self, path: str) -> Element | None:
        folder, slash, tag = path.rpartition("/")
        return self._root.find(f"{folder}{slash}{{*}}{tag}")  # in any namespace


def read_iq_tar(entry: Entry) -> Recording:
    """Read the recording that the XML file `entry` describes."""
    described = _Description(entry)
    name = entry.archive.name if entry.archive else described.name
    datatype, polar = _layout(described)
    stated_channels = described.number("NumberOfChannels")
    channels = 1 if stated_channels is None else int(stated_channels)
    check_channels(channels, name)
    data = entry.beside(base_name(described.text("DataFilename")))
    if not data.exists():
        raise InputError(f"{entry}: its DataFilename, {data}, is missing. Put it beside the XML.")
    file = data.open()
    samples = whole_samples(file.size, datatype.sample_bytes * channels, file.name)
    if (stated := described.number("Samples")) not in (None, samples):
        log.warning("%s declares %d samples and holds %d.", name, stated, samples)
        samples = min(samples, int(stated or samples))
    store: Store = InterleavedStore(file, datatype, channels, [(0, samples)])
    gain = _gain(described, datatype)
    if polar or gain != 1:
        store = (_PolarStore if polar else ScaledStore)(store, gain)
    return Recording(
        name=name,
        store=store,
        paths=[str(entry.archive.path)] if entry.archive else [str(entry.path), str(data.path)],
        datatype=datatype,
        rate_hz=described.number("Clock", "Hz"),
        frequency_hz=described.number(".//CenterFrequency", "Hz") or None,
    )


def _layout(described: _Description) -> tuple[Datatype, bool]:
    """Return the type of the stored pairs, and whether they are polar."""
    form, word = described.text("Format").lower(), described.text("DataType").lower()
    if form == "real":
        raise real_valued(described.name, "its Format is real")
    datatype = _DATATYPES.get(word)
    if datatype is None or not (form == "complex" or (form, datatype.kind) == ("polar", "f")):
        raise InputError(
            f"{described.name} has Format {form[:20]!r} and DataType {word[:20]!r}. Save it as "
            f"complex, in one of {', '.join(_DATATYPES)}, or as polar floats."
        )
    return datatype, form == "polar"


def _gain(described: _Description, datatype: Datatype) -> float:
    """Return what turns decoded samples, at their type's own full scale, into volts."""
    volts_per_step = described.number("ScalingFactor", "V")
    if volts_per_step is None:
        return 1.0
    gain = volts_per_step * (2.0 ** (datatype.bits - 1) if datatype.kind == "i" else 1.0)
    if not 1 / _MAX_GAIN < gain < _MAX_GAIN:
        raise InputError(f"{described.name}: ScalingFactor is {volts_per_step:g} V. Correct it.")
    return 1.0 if math.isclose(gain, 1, rel_tol=1e-5) else gain  # as rounded in the text
