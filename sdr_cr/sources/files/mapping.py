"""A file, or a stretch of one, seen through a sliding read-only memory map."""

import io
import mmap
import os
import weakref
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np

from sdr_cr.errors import InputError, RunError
from sdr_cr.sources.files.datatypes import Octets

# Windows cost no more than one map of the whole file, and keep the resident set flat. The
# kernel's own fault-around beats MAP_POPULATE on a cached file, so nothing is prefaulted.
# Letting go of a window can take 20 us for each MiB, which a paced replay must have to spare. So a
# window holds only a few reads like the one that opens it.
_LEAST_WINDOW_BYTES, _MOST_WINDOW_BYTES, _WINDOW_READS = 4 << 20, 64 << 20, 4
_WINDOW_ALIGNMENT = 2 << 20  # lets the kernel map huge pages


def cannot_read(name: object, error: OSError) -> InputError:
    return InputError(f"Cannot read {name}: {error.strerror}. Check the path and its permissions.")


class MappedFile:
    """`size` bytes of `path` from byte `start`; by default the whole file.

    With a `descriptor`, which is copied, the bytes are that open file's, and came from `path`.
    """

    def __init__(
        self,
        path: Path,
        start: int = 0,
        size: int | None = None,
        name: str = "",
        descriptor: int | None = None,
    ) -> None:
        self.path = path
        self.name = name or str(path)
        try:
            self._fd = os.open(path, os.O_RDONLY) if descriptor is None else os.dup(descriptor)
            self._closer = weakref.finalize(self, os.close, self._fd)
            available = max(os.lseek(self._fd, 0, os.SEEK_END) - start, 0)
        except OSError as error:
            raise cannot_read(path, error) from None
        self.size = available if size is None else min(size, available)
        self._start = start
        self._window: Octets = np.empty(0, np.uint8)
        self._window_start = 0

    def part(self, offset: int, size: int, name: str = "") -> "MappedFile":
        """Return a stretch of this one, with a window of its own."""
        return MappedFile(self.path, self._start + offset, size, name or self.name, self._fd)

    def stream(self, max_read_bytes: int) -> BinaryIO:
        """Return a file object for a library, which then cannot allocate what a header declares."""
        return cast(BinaryIO, _Stream(self, max_read_bytes))

    def read(self, offset: int, count: int) -> bytes:
        """Return a copy of `count` bytes, or of as many as there are."""
        count = min(count, self.size - offset)
        try:
            return os.pread(self._fd, count, self._start + offset) if count > 0 else b""
        except OSError as error:
            raise cannot_read(self.name, error) from None

    def view(self, offset: int, count: int) -> Octets:
        """Return `count` bytes without a copy. They stay mapped while the array lives."""
        first = self._start + offset
        # Touching a mapped page past the end of the file would kill the process with SIGBUS.
        file_bytes = os.lseek(self._fd, 0, os.SEEK_END)
        if file_bytes < self._start + self.size:
            raise RunError(
                f"{self.name} shrank to {file_bytes} bytes while it was being read. "
                "Let whatever writes it finish, then try again."
            )
        at = first - self._window_start
        if at < 0 or at + count > len(self._window):
            at = first % _WINDOW_ALIGNMENT
            window_bytes = min(max(_WINDOW_READS * count, _LEAST_WINDOW_BYTES), _MOST_WINDOW_BYTES)
            self._slide(first - at, max(at + count, window_bytes))
        return self._window[at : at + count]

    def _slide(self, start: int, count: int) -> None:
        count = min(count, self._start + self.size - start)
        data: mmap.mmap | bytes
        try:
            try:
                data = mmap.mmap(self._fd, count, access=mmap.ACCESS_READ, offset=start)
            except (OSError, ValueError):  # some file systems cannot map
                data = os.pread(self._fd, count, start)
        except OSError as error:
            raise RunError(f"Cannot read {self.name}: {error.strerror}. Check the disk.") from None
        if len(data) < count:
            raise RunError(f"{self.name} ended early. Check that nothing else is writing it.")
        self._window, self._window_start = np.frombuffer(data, np.uint8), start

    def close(self) -> None:
        self._closer()
        self._fd = -1
        self._window = np.empty(0, np.uint8)


class _Stream(io.RawIOBase):
    def __init__(self, file: MappedFile, max_read_bytes: int) -> None:
        self._file, self._max_read_bytes = file, max_read_bytes
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._file.size}
        if origins[whence] + offset < 0:
            raise OSError("a header points before the start of the file")
        self._position = origins[whence] + offset
        return self._position

    def read(self, size: int = -1, /) -> bytes:
        size = self._file.size - self._position if size < 0 else size
        if size > self._max_read_bytes:
            raise ValueError("a header has an impossible size")
        data = self._file.read(self._position, size)
        self._position += len(data)
        return data

    def readinto(self, buffer: Any, /) -> int:
        target = memoryview(buffer).cast("B")
        data = self.read(len(target))
        target[: len(data)] = data
        return len(data)
