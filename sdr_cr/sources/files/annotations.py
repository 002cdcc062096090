"""SigMF annotations, as stretches of the stream that a replay sees."""

from itertools import accumulate
from operator import attrgetter
from pathlib import Path
from typing import Annotated, Any

import msgspec
import numpy as np

from sdr_cr.errors import InputError
from sdr_cr.sources.files.alignment import find_skips
from sdr_cr.sources.files.archives import Entry, is_file, list_archive
from sdr_cr.sources.files.magic import identify_file
from sdr_cr.sources.files.sigmf_files import (
    find_dataset,
    find_in_archive,
    find_sigmf,
    list_recordings,
)
from sdr_cr.sources.files.sigmf_json import MAX_INDEX, Document, Fields
from sdr_cr.sources.files.sigmf_reader import read_recording
from sdr_cr.sources.files.sigmf_segments import Timeline, read_timeline


class Annotation(msgspec.Struct, frozen=True, gc=False):
    """Samples `start` to `stop` (excluded) of the stream, whose index counts lost samples."""

    start: int
    stop: int  # 2**62 or more if it runs to the end of samples that are not at hand
    label: str  # core:label, else core:comment, else core:description, else empty


_Index = Annotated[int, msgspec.Meta(ge=0, lt=MAX_INDEX)]


class _Stored(msgspec.Struct, gc=False, rename=lambda field: f"core:{field}"):
    sample_start: _Index
    sample_count: _Index | None = None
    label: str | None = None
    comment: str | None = None
    description: str | None = None


def read_annotations(name: str | Path, align: bool | None = None) -> list[Annotation]:
    """Return a SigMF recording's annotations in order of start; a collection's, each once.

    `align` is the `source.align` that it was replayed with.
    """
    path = Path(name)
    entry = find_sigmf(path)
    if entry is None:
        if not is_file(path):
            raise InputError(f"Cannot read {path}: no such file. Check the path.")
        file = Entry(path).open()
        if identify_file(file) not in ("tar", "ZIP"):
            raise InputError(f"{path} has no annotations. Name a SigMF recording.")
        entry = find_in_archive(list_archive(file), file.name)
    recordings = list(list_recordings(entry))
    timelines = [read_timeline(document, _header(document)) for _, document in recordings]
    skips, _ = find_skips(
        [each.start for each in timelines], timelines[0].rate_hz, align, str(path)
    )
    found = [
        _of_recording(*recording, timeline, skip)
        for recording, timeline, skip in zip(recordings, timelines, skips, strict=True)
    ]
    merged = found[0] if len(found) == 1 else dict.fromkeys(a for each in found for a in each)
    return sorted(merged, key=attrgetter("start"))


def _header(document: Document) -> Fields:
    return Fields(document.object("global"), document.name)


def _of_recording(
    meta: Entry, document: Document, timeline: Timeline, skip: int
) -> list[Annotation]:
    """Return the annotations of a recording whose first `skip` samples are not replayed."""
    header = _header(document)
    stored = _decode(document)
    if not stored:
        return []
    starts = np.array([item.sample_start for item in stored], np.int64)
    counts = np.array([-1 if s.sample_count is None else s.sample_count for s in stored], np.int64)
    offset = min(header.index("offset") or 0, MAX_INDEX)
    if not (timeline.relative and starts.min() < offset):
        starts -= offset
    edges = np.array([min(segment.start, MAX_INDEX) for segment in timeline.segments], np.int64)
    lost = np.array(list(accumulate(s.event.lost_samples for s in timeline.segments)), np.int64)

    def segment_of(index: Any) -> Any:
        return np.searchsorted(edges, np.maximum(index, 0), "right") - 1

    stops = np.minimum(starts + counts, MAX_INDEX)
    if (open_ended := counts < 0).any():  # these run to the end of their capture
        ends = np.append(edges[1:], _stored_samples(meta, document, header))
        stops[open_ended] = ends[segment_of(starts[open_ended])]
    skip = min(skip, MAX_INDEX)
    inside = ((starts >= skip) | (stops > skip)).tolist()
    starts = np.maximum(starts, skip)
    stops = np.maximum(stops, starts)
    stops += lost[segment_of(np.maximum(stops - 1, starts))] - skip
    starts += lost[segment_of(starts)] - skip
    return [
        Annotation(start, stop, item.label or item.comment or item.description or "")
        for start, stop, item, keep in zip(
            starts.tolist(), stops.tolist(), stored, inside, strict=True
        )
        if keep
    ]


def _stored_samples(meta: Entry, document: Document, header: Fields) -> int:
    if find_dataset(meta, header).exists():
        return read_recording(meta, document).store.samples
    return MAX_INDEX


def _decode(document: Document) -> list[_Stored]:
    try:
        raw = document.sections.get("annotations", b"[]")
        return msgspec.json.decode(raw, type=list[_Stored], strict=False)
    except (ValueError, msgspec.DecodeError, RecursionError):
        # The slow way is more lenient, and names the fault.
        return [_from_fields(fields) for fields in document.objects("annotations")]


def _from_fields(fields: Fields) -> _Stored:
    start, count = fields.index("sample_start"), fields.index("sample_count")
    if start is None or max(start, count or 0) >= MAX_INDEX:
        raise InputError(
            f"{fields.where} needs a core:sample_start, and indices under 2**62. Correct it."
        )
    return _Stored(start, count, *map(fields.text, ("label", "comment", "description")))
