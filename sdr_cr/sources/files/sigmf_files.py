"""Finding the files of a SigMF recording, in a folder or in an archive."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sdr_cr.errors import InputError
from sdr_cr.limits import MAX_CHANNELS
from sdr_cr.sources.files.archives import Entry, base_name, is_file, list_archive
from sdr_cr.sources.files.names import plain_name
from sdr_cr.sources.files.sigmf_json import Document, Fields, read_document

log = logging.getLogger(__name__)

META, DATA, COLLECTION, ARCHIVE = ".sigmf-meta", ".sigmf-data", ".sigmf-collection", ".sigmf"

_OWN_EXTENSION = "sdr_cr"


def find_sigmf(path: Path) -> Entry | None:
    """Return the metadata, collection or archive that `path` is or belongs to, if any."""
    if not path.name:
        return None
    suffix = Entry(path).suffix
    if suffix in (META, COLLECTION) and is_file(path):
        return Entry(path)
    meta = Entry(path).with_suffix(META)
    if suffix == DATA and meta.exists():
        return meta
    if not is_file(path):  # the bare name, or as far as the shell completed it
        stem = path.name.removesuffix(".").removesuffix(".sigmf-").removesuffix(ARCHIVE)
        entry = Entry(path).sibling(stem + COLLECTION, stem + META)
        archive = Entry(path).sibling(stem + ARCHIVE, stem + ARCHIVE + ".zip")
        if entry.exists():
            return entry
        return (
            find_in_archive(list_archive(archive.open()), str(archive))
            if archive.exists()
            else None
        )
    sidecars = (meta, *(meta.beside(name.name + META) for name in (path, plain_name(path))))
    return next((m for m in sidecars if _describes(m, path)), None)


def _describes(meta: Entry, dataset: Path) -> bool:
    """Whether `meta` names `dataset` as its non-conforming dataset."""
    if not meta.exists():
        return False
    try:
        header = Fields(read_document(meta.open()).object("global"), str(meta))
    except InputError as error:
        log.warning("Not using the metadata beside %s. %s", dataset, error)
        return False
    return find_dataset(meta, header).path == dataset


def find_dataset(meta: Entry, header: Fields) -> Entry:
    """Return the samples' file. It is always beside the metadata, whatever path that gives."""
    if name := base_name(header.text("dataset")):
        return meta.sibling(name)
    # gamutRF adds the metadata's extension to its samples' name, with or without their compression.
    data, stem = meta.with_suffix(DATA), meta.sibling(plain_name(meta.path).stem)
    return stem if not data.exists() and stem.path.suffix and stem.exists() else data


def warn_of_extensions(header: Fields) -> None:
    """Name each extension that the writer says a reader needs, since none is implemented."""
    listed = header.values.get("extensions")
    if (
        isinstance(listed, dict) and "name" not in listed
    ):  # before SigMF 1.0: a version or "optional"
        listed = [{"name": key, "optional": value == "optional"} for key, value in listed.items()]
    items = listed if isinstance(listed, list) else [listed]
    needed = [
        extension.text("name")
        for extension in (Fields(item, header.where) for item in items if isinstance(item, dict))
        if "optional" in extension.values and not extension.flag("optional")
    ]
    if unknown := [name[:40] for name in needed if name != _OWN_EXTENSION]:
        log.warning(
            "%s needs the SigMF extension %s (optional: false), which sdr-cr does not know. "
            "The samples are read without it; check that it does not change their meaning.",
            *(header.where, ", ".join(unknown[:10])),
        )


def list_recordings(entry: Entry) -> Iterator[tuple[Entry, Document]]:
    """Yield the metadata of a recording, or of each stream of a collection."""
    document = read_document(entry.open())
    if entry.suffix != COLLECTION:
        yield entry, document
        return
    if "collection" not in document.sections and {"core:streams", "streams"} & {*document.sections}:
        log.warning('%s has no "collection" object; reading its top level as that.', entry)
        header = Fields({key: document.section(key) for key in document.sections}, str(entry))
    else:
        header = Fields(document.object("collection"), str(entry))
    warn_of_extensions(header)
    streams = header.values.get("streams")
    if not isinstance(streams, list) or not 1 <= len(streams) <= MAX_CHANNELS:
        raise InputError(
            f"{entry} must list 1 to {MAX_CHANNELS} recordings in core:streams. "
            "Correct it, or name the recordings themselves."
        )
    for stream in streams:
        meta = _find_stream(entry, stream)
        yield meta, read_document(meta.open())


def _find_stream(collection: Entry, stream: Any) -> Entry:
    if isinstance(stream, dict):
        stream = stream.get("name")
    elif isinstance(stream, list) and stream:  # [name, hash], as in SigMF 1.0
        stream = stream[0]
    stem = base_name(stream).removesuffix(META) if isinstance(stream, str) else ""
    for name in (stem + META, f"{stem}/{stem}{META}") if stem else ():
        if (meta := collection.sibling(name)).exists():
            return meta
    raise InputError(
        f"{collection} lists the recording {stream!r:.200}, which is not beside it. "
        "Put its files in the same folder."
    )


def find_in_archive(entries: list[Entry], name: str) -> Entry:
    """Return the collection, or the one recording, among the files of an archive."""
    for suffix in (COLLECTION, META):
        found = [entry for entry in entries if entry.suffix == suffix]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(
                f"{name} holds {len(found)} recordings ({found[0].path}, {found[1].path}, ...) and "
                "no one collection of them. Unpack it with tar -xf, and name the ones to read."
            )
    raise InputError(f"{name} is a tar archive with no {META} file. Unpack it with tar -xf.")
