"""Signal Hound's Spike: one channel in NAME.iq, described by NAME.xml.

ScaleFactor, which leads from full scale to milliwatts, is not applied: levels stay in dBFS.
"""

from sdr_cr.errors import InputError
from sdr_cr.sources.files.archives import Entry, base_name
from sdr_cr.sources.files.datatypes import Datatype
from sdr_cr.sources.files.likeness import probe, warn_of_misreading
from sdr_cr.sources.files.recording import Recording, Start
from sdr_cr.sources.files.stores import InterleavedStore, declared_samples
from sdr_cr.sources.files.xml_description import Description

ROOT = "SignalHoundIQFile"

_DATATYPES = {"complex short": Datatype("i", 16), "complex float": Datatype("f", 32)}


def find_samples(described: Description) -> Entry:
    """Prefer the file of the same name: IQFileName is a path from before any renaming."""
    twin, named = described.entry.with_suffix(".iq"), base_name(described.text("IQFileName"))
    return twin if twin.exists() or not named else described.entry.sibling(named)


def read_signal_hound(described: Description) -> Recording:
    data, word = find_samples(described), described.text("DataType")
    if (datatype := _DATATYPES.get(word.lower())) is None:
        raise InputError(
            f"{described.name} has DataType {word[:20]!r}, not Complex Short or Complex Float. "
            "Move it away, and name the samples with --format and --rate."
        )
    if not data.exists():
        raise InputError(f"{described.name}: {data} is missing. Put it beside the XML.")
    file = data.open()
    warn_of_misreading(probe(file, 0, file.size), datatype, described.name, "DataType for")
    samples = declared_samples(file, datatype.sample_bytes, described.number("SampleCount"))
    return Recording(
        name=file.name,
        store=InterleavedStore(file, datatype, 1, [(0, samples)]),
        paths=described.paths(data),
        datatype=datatype,
        rate_hz=described.number("SampleRate", "Hz"),
        frequency_hz=described.number("CenterFrequency", "Hz") or None,
        start=Start(int(described.number("EpochNanos") or 0) or None),
    )
