"""Headerless I/Q, described by flags and by the file's name."""

import logging

from sdr_cr.config.radio import SourceSettings
from sdr_cr.errors import InputError
from sdr_cr.sources.files.datatypes import Datatype, parse_format, real_valued
from sdr_cr.sources.files.interleaving import warn_if_planar, whole_planes
from sdr_cr.sources.files.likeness import likely_format, probe, warn_of_misreading
from sdr_cr.sources.files.mapping import MappedFile
from sdr_cr.sources.files.names import NameHints, read_name
from sdr_cr.sources.files.recording import Recording
from sdr_cr.sources.files.stores import InterleavedStore, Store, whole_samples

log = logging.getLogger(__name__)


def read_raw(file: MappedFile, settings: SourceSettings) -> Recording:
    sample = probe(file, 0, file.size)
    datatype, channels = raw_layout(file.name, read_name(file.path), settings, sample)
    warn_of_misreading(sample, datatype, file.name, "--format")
    stride_bytes = datatype.sample_bytes * channels
    store: Store
    if settings.layout == "planar" and channels > 1:
        store = whole_planes(file, datatype, channels, file.size // stride_bytes)
    else:
        samples = whole_samples(file.size, stride_bytes, file.name)
        store = InterleavedStore(file, datatype, channels, [(0, samples)])
    if settings.layout is None and channels > 1:
        log.info("%s: its channels are taken as interleaved; see source.layout.", file.name)
        warn_if_planar(file, datatype, channels, file.name)
    return Recording(
        name=file.name, store=store, paths=[str(file.path)], datatype=datatype, takes_layout=True
    )


def raw_layout(
    name: str, hints: NameHints, settings: SourceSettings, sample: bytes
) -> tuple[Datatype, int]:
    """Return the datatype and channel count. A setting beats the name; `sample` only advises."""
    if settings.format:
        datatype = parse_format(settings.format)
        if hints.datatype not in (None, datatype):
            log.warning(
                "The name of %s suggests %s; reading it as %s as set.",
                *(name, hints.datatype, datatype),
            )
    elif hints.datatype is None:
        rate = "" if settings.rate_hz or hints.rate_hz else ", and its sample rate with --rate"
        likely = likely_format(sample)
        raise InputError(
            f"{name} does not say how its samples are stored"
            f"{f', though they look like {likely}' if likely else ''}. "
            f"Pass --format (cf32, ci16, ci8, cu8, ...){rate}."
        )
    elif hints.datatype.real:
        mend = f"If they are I/Q pairs after all, pass --format c{str(hints.datatype)[1:]}."
        raise real_valued(name, "going by its extension", mend)
    else:
        datatype = hints.datatype
        log.info("%s: format %s, from its name.", name, datatype)
    if settings.channels is None:
        log.info("%s: taken as 1 channel; pass --channels if several are interleaved.", name)
    return datatype, settings.channels or 1
