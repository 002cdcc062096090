"""Finding the files of a SigMF recording, in a folder or in an archive."""

import io
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from sdr_cr.errors import InputError
from sdr_cr.limits import MAX_CHANNELS
from sdr_cr.sources.files.mapping import MappedFile
from sdr_cr.sources.files.sigmf_json import Document, Fields, read_document

log = logging.getLogger(__name__)

META, DATA, COLLECTION, ARCHIVE = ".sigmf-meta", ".sigmf-data", ".sigmf-collection", ".sigmf"

_MAX_MEMBERS = 10_000
_MAX_TAR_HEADER_BYTES = 1 << 20


@dataclass(frozen=True)
class Entry:
    """A file that may exist: on disk, or at `path` within a tar `archive`."""

    path: Path
    archive: MappedFile | None = None
    members: dict[Path, tuple[int, int]] | None = None  # byte offset and size

    def __str__(self) -> str:
        return f"{self.archive.name}:{self.path}" if self.archive else str(self.path)

    def beside(self, name: str) -> "Entry":
        return Entry(self.path.parent / name, self.archive, self.members)

    def with_suffix(self, suffix: str) -> "Entry":
        """The same recording's other file, whose extension may be in capitals."""
        lower, upper = (self.beside(self.path.stem + end) for end in (suffix, suffix.upper()))
        return upper if upper.exists() and not lower.exists() else lower

    def exists(self) -> bool:
        return is_file(self.path) if self.members is None else self.path in self.members

    def open(self) -> MappedFile:
        if self.archive and self.members:
            return self.archive.part(*self.members[self.path], str(self))
        return MappedFile(self.path)


def is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except (OSError, ValueError):  # a name that is too long, or a folder that is closed to us
        return False


def find_sigmf(path: Path) -> Entry | None:
    """Return the metadata, collection or archive that `path` is or belongs to, if any."""
    if not path.name:
        return None
    suffix = path.suffix.lower()
    if suffix in (META, COLLECTION) and is_file(path):
        return Entry(path)
    meta = Entry(path).with_suffix(META)
    if suffix == DATA and meta.exists():
        return meta
    if not is_file(path):  # the bare name, or as far as the shell completed it
        stem = path.name.removesuffix(".").removesuffix(".sigmf-").removesuffix(ARCHIVE)
        found = (Entry(path.parent / (stem + end)) for end in (COLLECTION, META))
        entry = next((entry for entry in found if entry.exists()), None)
        archive = Entry(path.parent / (stem + ARCHIVE))
        return entry or (open_archive(archive.open()) if archive.exists() else None)
    return next((m for m in (meta, meta.beside(path.name + META)) if _describes(m, path)), None)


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
    name = _base_name(header.text("dataset"))
    return meta.beside(name) if name else meta.with_suffix(DATA)


def _base_name(name: str) -> str:
    return PurePosixPath(name.replace("\\", "/")).name


def list_recordings(entry: Entry) -> Iterator[tuple[Entry, Document]]:
    """Yield the metadata of a recording, or of each stream of a collection."""
    document = read_document(entry.open())
    if entry.path.suffix.lower() != COLLECTION:
        yield entry, document
        return
    streams = Fields(document.object("collection"), str(entry)).values.get("streams")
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
    stem = _base_name(stream).removesuffix(META) if isinstance(stream, str) else ""
    for name in (stem + META, f"{stem}/{stem}{META}") if stem else ():
        if (meta := collection.beside(name)).exists():
            return meta
    raise InputError(
        f"{collection} lists the recording {stream!r:.200}, which is not beside it. "
        "Put its files in the same folder."
    )


def open_archive(file: MappedFile) -> Entry:
    """Return the collection, or the one recording, in an uncompressed tar file."""
    members = _list_members(file)
    for suffix in (COLLECTION, META):
        found = [p for p in members if p.suffix.lower() == suffix and not p.name.startswith("._")]
        if len(found) == 1:
            return Entry(found[0], file, members)
        if found:
            raise InputError(
                f"{file.name} holds {len(found)} recordings ({found[0]}, {found[1]}, ...) and no "
                "one collection of them. Unpack it with tar -xf, and name the ones to read."
            )
    raise InputError(f"{file.name} is a tar archive with no {META} file. Unpack it with tar -xf.")


class _HeaderReader(io.FileIO):
    """Keeps `tarfile` from allocating whatever size a damaged header declares."""

    def read(self, size: int | None = -1, /) -> bytes:
        if size is None or not 0 <= size <= _MAX_TAR_HEADER_BYTES:
            raise ValueError("a header has an impossible size")
        return super().read(size)


def _list_members(file: MappedFile) -> dict[Path, tuple[int, int]]:
    import tarfile

    members = {}
    try:
        with _HeaderReader(file.path) as raw, tarfile.open(fileobj=raw, mode="r:") as archive:
            for count, member in enumerate(archive):
                if count == _MAX_MEMBERS or member.size < 0 or member.issparse():
                    raise ValueError(f"it has sparse members, or more than {_MAX_MEMBERS}")
                if member.isfile():
                    members[Path(member.name)] = (member.offset_data, member.size)
                if archive.offset > file.size:
                    log.warning("%s is cut short, within %s.", file.name, member.name)
                    break
    except Exception as error:  # tarfile lets many kinds through on damaged input
        raise InputError(
            f"{file.name} is not a readable tar archive: {error}. Try unpacking it with tar -xf."
        ) from None
    return members
