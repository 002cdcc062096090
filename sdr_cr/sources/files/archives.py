"""Files that belong together, in a folder or as the members of a tar or ZIP archive."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from sdr_cr.errors import InputError, SdrCrError
from sdr_cr.sources.files.compressed import PIECE_BYTES, open_unpacked, spill
from sdr_cr.sources.files.mapping import MappedFile
from sdr_cr.sources.files.names import PACKED_SUFFIXES, plain_name

log = logging.getLogger(__name__)

Members = dict[Path, tuple[int, int]]  # byte offset and size

_MAX_MEMBERS = 10_000
_MAX_TAR_HEADER_BYTES = 1 << 20
_MAX_ZIP_DIRECTORY_BYTES = 4 << 20


@dataclass(frozen=True)
class Entry:
    """A file that may exist: on disk, or at `path` within an `archive`."""

    path: Path
    archive: MappedFile | None = None
    members: Members | None = None

    def __str__(self) -> str:
        return f"{self.archive.name}:{self.path}" if self.archive else str(self.path)

    @property
    def suffix(self) -> str:
        """The extension in small letters, under that of any compression."""
        return plain_name(self.path).suffix.lower()

    def beside(self, name: str) -> "Entry":
        return Entry(self.path.parent / name, self.archive, self.members)

    def sibling(self, *names: str) -> "Entry":
        """The first of `names` that exists beside this file, compressed or not; else the first."""
        found = (self.beside(name + end) for end in ("", *PACKED_SUFFIXES) for name in names)
        return next((entry for entry in found if entry.exists()), self.beside(names[0]))

    def with_suffix(self, suffix: str) -> "Entry":
        """The same recording's other file, whose extension may be in capitals."""
        stem = plain_name(self.path).stem
        return self.sibling(stem + suffix, stem + suffix.upper())

    def exists(self) -> bool:
        return is_file(self.path) if self.members is None else self.path in self.members

    def open(self) -> MappedFile:
        if self.archive and self.members:
            return open_unpacked(self.archive.part(*self.members[self.path], str(self)))
        return open_unpacked(MappedFile(self.path))


def is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except (OSError, ValueError):  # a name that is too long, or a folder that is closed to us
        return False


def base_name(name: str) -> str:
    """Return a name that a header gives, without its folders: its file is always beside it."""
    return PurePosixPath(name.replace("\\", "/")).name


def list_archive(file: MappedFile) -> list[Entry]:
    """Return the files in a tar or ZIP archive, without the ``._`` companions that macOS adds."""
    if file.read(0, 4) == b"PK\x03\x04":
        file, members = _unpack_zip(file)
    else:
        members = _list_tar(file)
    return [Entry(path, file, members) for path in members if not path.name.startswith("._")]


def _list_tar(file: MappedFile) -> Members:
    import tarfile

    members = {}
    try:
        with tarfile.open(fileobj=file.stream(_MAX_TAR_HEADER_BYTES), mode="r:") as archive:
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


def _unpack_zip(file: MappedFile) -> tuple[MappedFile, Members]:
    """Unpack a SigMF archive's members end to end. Any other ZIP file is refused."""
    import zipfile

    members: Members = {}

    def pieces(archive: zipfile.ZipFile) -> Iterator[tuple[int, bytes]]:
        size = 0
        for member in archive.infolist():
            # The other methods give all that a read expands to at once, however much that is.
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("it is not compressed with Deflate")
            start = size
            with archive.open(member) as content:
                while piece := content.read(PIECE_BYTES):
                    size += len(piece)
                    yield min(raw.tell(), file.size), piece
            if not member.is_dir():
                members[Path(member.filename)] = (start, size - start)

    try:
        with zipfile.ZipFile(raw := file.stream(_MAX_ZIP_DIRECTORY_BYTES)) as archive:
            if not any(name.lower().endswith(".sigmf-meta") for name in archive.namelist()):
                raise ValueError("it holds no SigMF recording")
            return spill(file, pieces(archive)), members
    except SdrCrError:
        raise
    except Exception as error:  # zipfile lets many kinds through on damaged input
        raise InputError(
            f"{file.name} is a ZIP or .npz archive that cannot be read: {error}. "
            "Unpack it, and name the capture inside."
        ) from None
