"""SigMF recordings and collections. The `sigmf` package is slow to import, and is not needed."""

import logging
from dataclasses import replace

from sdr_cr.config.radio import SourceSettings
from sdr_cr.errors import InputError
from sdr_cr.sources.files.archives import Entry
from sdr_cr.sources.files.channels import stack
from sdr_cr.sources.files.datatypes import Datatype, find_datatype, real_valued
from sdr_cr.sources.files.likeness import probe, warn_of_misreading
from sdr_cr.sources.files.magic import identify_file
from sdr_cr.sources.files.mapping import MappedFile
from sdr_cr.sources.files.recording import Recording
from sdr_cr.sources.files.sigmf_files import find_dataset, list_recordings, warn_of_extensions
from sdr_cr.sources.files.sigmf_json import Document, Fields
from sdr_cr.sources.files.sigmf_segments import Segment, read_timeline
from sdr_cr.sources.files.stores import (
    CutStore,
    InterleavedStore,
    ScaledStore,
    Store,
    check_channels,
    whole_samples,
)
from sdr_cr.sources.files.wav import read_wav

log = logging.getLogger(__name__)

_SDRANGEL_GAIN = 2.0**8  # its ci32 holds 24 bits, at the bottom of the word


def read_sigmf(entry: Entry, settings: SourceSettings) -> Recording:
    """Read a recording, or a collection with its streams as channels."""
    path = str(entry.archive.path if entry.archive else entry.path)
    recording = stack([read_recording(*found) for found in list_recordings(entry)], path, settings)
    return replace(recording, paths=list(dict.fromkeys([path, *recording.paths])))


def read_recording(meta: Entry, document: Document) -> Recording:
    name = document.name
    metadata = document.object("global")
    header = Fields(metadata, name)
    warn_of_extensions(header)
    dataset = find_dataset(meta, header)
    paths = [] if meta.archive else [str(meta.path), str(dataset.path)]
    if (wav := _wav_as_audio(dataset, header)) is not None:
        log.info("%s describes %s as audio, so the WAV's own header is used.", name, dataset)
        return replace(read_wav(wav), paths=paths)
    datatype, channels = _datatype(header), _channels(header)
    timeline = read_timeline(document, header)
    if not dataset.exists():
        cause = "is metadata only" if header.flag("metadata_only") else "has no samples beside it"
        raise InputError(f"{name} {cause}: {dataset} is missing. Put that file next to it.")
    file = dataset.open()
    segments = timeline.segments
    if not segments[0].header_bytes and (kind := identify_file(file)):
        raise InputError(
            f"{file.name} is a {kind} file, but {name} gives it no header. "
            "Set core:header_bytes, or move the metadata away and name that file."
        )
    extents = _extents(file, segments, header, datatype.sample_bytes * channels)
    offset, samples = extents[0]
    sample = probe(file, offset, samples * datatype.sample_bytes * channels)
    warn_of_misreading(sample, datatype, name, "core:datatype")
    store: Store = InterleavedStore(file, datatype, channels, extents)
    if "sdrangel:rx_bits" in header.values and (datatype.kind, datatype.bits) == ("i", 32):
        store = ScaledStore(store, _SDRANGEL_GAIN)
    if timeline.rate_change is not None:
        log.warning("%s changes its rate; only the part before that is read.", name)
        store = CutStore(store, 0, timeline.rate_change)
    return Recording(
        name=name,
        store=store,
        paths=paths,
        datatype=datatype,
        rate_hz=timeline.rate_hz,
        start=timeline.start,
        times_ns={s.start: s.time_ns for s in segments if s.time_ns is not None},
        frequency_hz=timeline.frequency_hz,
        events={s.start: s.event for s in segments if s.header_bytes or any(s.event)},
        metadata=metadata,
    )


def _wav_as_audio(dataset: Entry, header: Fields) -> MappedFile | None:
    """Return a WAV that its metadata calls real-valued, as the `sigmf` package calls every WAV."""
    datatype = find_datatype(header.text("datatype"))
    if not (datatype and datatype.real and dataset.exists()):
        return None
    file = dataset.open()
    return file if identify_file(file) == "WAV" else None


def _datatype(header: Fields) -> Datatype:
    text = header.text("datatype")
    datatype = find_datatype(text)
    if datatype is None:
        raise InputError(
            f"{header.where}: core:datatype is {repr(text[:40]) if text else 'missing'}. "
            "Set it to a SigMF datatype, such as cf32_le or ci16_le."
        )
    if datatype.real:
        raise real_valued(header.where, f"core:datatype is {text}")
    if datatype.bits > 8 and not text.lower().endswith(("le", "be")):
        log.warning("%s: %s has no byte order; reading it as little-endian.", header.where, text)
    return datatype


def _channels(header: Fields) -> int:
    channels = header.index("num_channels")
    if channels is None:
        for key, value in header.values.items():
            word = "".join(filter(str.isalpha, key.removeprefix("core")))
            if word in ("channels", "numchannel", "numchannels", "nchannels") and value != 1:
                raise InputError(f"{header.where} has the key {key!r}. Call it core:num_channels.")
        return 1
    check_channels(channels, header.where)
    return channels


def _extents(
    file: MappedFile, segments: list[Segment], header: Fields, stride_bytes: int
) -> list[tuple[int, int]]:
    """Return the (byte offset, samples) of each stretch between headers that the file holds."""
    end = file.size - (header.index("trailing_bytes") or 0)
    stretches = [s for s in segments if s.header_bytes or s.start == 0]
    extents = []
    header_bytes = stored = 0
    for segment, following in zip(stretches, [*stretches[1:], None], strict=True):
        header_bytes += segment.header_bytes
        offset = header_bytes + segment.start * stride_bytes
        size = max(end - offset, 0)
        if following:
            size = min(size, (following.start - segment.start) * stride_bytes)
        extents.append((offset, whole_samples(size, stride_bytes, file.name)))
        stored += extents[-1][1]
    if segments[-1].start > stored:
        log.warning(
            "%s ends at sample %d, but its last capture starts at %d. It may have been cut short.",
            *(file.name, stored, segments[-1].start),
        )
    return extents
