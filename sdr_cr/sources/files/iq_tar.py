"""Rohde & Schwarz iq-tar: an XML description beside little-endian samples, usually in a tar."""

import math

import numpy as np

from sdr_cr.arrays import Samples
from sdr_cr.config.radio import SourceSettings
from sdr_cr.errors import InputError
from sdr_cr.sources.files.archives import Entry, base_name
from sdr_cr.sources.files.datatypes import Datatype, real_valued
from sdr_cr.sources.files.interleaving import warn_if_planar, whole_planes
from sdr_cr.sources.files.recording import Recording
from sdr_cr.sources.files.stores import (
    InterleavedStore,
    ScaledStore,
    Store,
    check_channels,
    declared_samples,
)
from sdr_cr.sources.files.xml_description import Description

ROOT = "RS_IQ_TAR_FileFormat"

# RsWaveform goes by this name. The format interleaves channels, and it stores each one whole.
_PLANAR_WRITER = "Python iq.tar Writer"
_DATATYPES = {f"int{bits}": Datatype("i", bits) for bits in (8, 16, 32)} | {
    f"float{bits}": Datatype("f", bits) for bits in (32, 64)
}
_MAX_GAIN = 1e30  # and its inverse: float32 must hold it


class _PolarStore(ScaledStore):
    """Pairs of a magnitude, which alone is scaled, and a phase in radians."""

    def fetch(self, start: int, count: int) -> Samples:
        pairs = self._store.fetch(start, count)
        with np.errstate(all="ignore"):
            return np.asarray(pairs.real * self._gain * np.exp(1j * pairs.imag), np.complex64)


def find_samples(described: Description) -> Entry:
    return described.entry.sibling(base_name(described.text("DataFilename")))


def read_iq_tar(described: Description, settings: SourceSettings) -> Recording:
    entry = described.entry
    name = entry.archive.name if entry.archive else described.name
    datatype, polar = _layout(described)
    stated_channels = described.number("NumberOfChannels")
    channels = 1 if stated_channels is None else int(stated_channels)
    check_channels(channels, name)
    data = find_samples(described)
    if not data.exists():
        raise InputError(f"{entry}: its DataFilename, {data}, is missing. Put it beside the XML.")
    file, declared = data.open(), described.number("Samples")
    stride_bytes = datatype.sample_bytes * channels
    layout = settings.layout or ("planar" if described.text("Name") == _PLANAR_WRITER else None)
    store: Store
    if layout == "planar" and channels > 1:
        store = whole_planes(file, datatype, channels, int(declared or file.size // stride_bytes))
    else:
        samples = declared_samples(file, stride_bytes, declared)
        store = InterleavedStore(file, datatype, channels, [(0, samples)])
    if layout is None and channels > 1:
        warn_if_planar(file, datatype, channels, name)
    gain = _gain(described, datatype)
    if polar or gain != 1:
        store = (_PolarStore if polar else ScaledStore)(store, gain)
    return Recording(
        name=name,
        store=store,
        paths=described.paths(data),
        takes_layout=True,
        datatype=datatype,
        rate_hz=described.number("Clock", "Hz"),
        frequency_hz=described.number(".//CenterFrequency", "Hz") or None,
    )


def _layout(described: Description) -> tuple[Datatype, bool]:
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


def _gain(described: Description, datatype: Datatype) -> float:
    """Return what turns decoded samples, at their type's own full scale, into volts."""
    volts_per_step = described.number("ScalingFactor", "V")
    if volts_per_step is None:
        return 1.0
    gain = volts_per_step * (2.0 ** (datatype.bits - 1) if datatype.kind == "i" else 1.0)
    if not 1 / _MAX_GAIN < gain < _MAX_GAIN:
        raise InputError(f"{described.name}: ScalingFactor is {volts_per_step:g} V. Correct it.")
    return 1.0 if math.isclose(gain, 1, rel_tol=1e-5) else gain  # as rounded in the text
