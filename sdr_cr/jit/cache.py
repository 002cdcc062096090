"""Numba's cache on disk, made to pass over whatever is damaged, so that it is compiled again.

Numba trusts its files. One that is cut short ends every later start with an exception, and one
with a wrong byte in its machine code is run. Here each file ends with a checksum, after the point
at which Numba stops reading.
"""

import contextlib
import fcntl
import io
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from numba.core import caching

_CHECKSUM_BYTES = 4  # of a CRC-32


class CheckedCache(caching.FunctionCache):  # type: ignore[misc]
    """One function's cache. Making it raises `RuntimeError` if no folder can be written to."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)


class _CheckedFiles(caching.IndexDataCacheFile):  # type: ignore[misc]
    """An index, and the numbered file that it names for each of the function's signatures.

    A lost index is numbered afresh, and is written before the file that it names. So a file holds
    its own key too, or a kill between the two writes would leave another signature's code there.
    """

    def save(self, key: object, data: object) -> None:
        with _turn_to_write(), contextlib.suppress(OSError):  # a full disk is no error
            super().save(key, (key, data))

    def load(self, key: object) -> object:
        stored_key, data = super().load(key) or (None, None)
        return data if stored_key == key else None

    def _load_index(self) -> object:
        return super()._load_index() if _is_whole(self._index_path) else {}

    def _load_data(self, name: str) -> object:
        return super()._load_data(name) if _is_whole(self._data_path(name)) else None

    @contextlib.contextmanager
    def _open_for_write(self, path: str) -> Iterator[io.BytesIO]:
        yield (content := io.BytesIO())
        with super()._open_for_write(path) as file:
            file.write(content.getvalue() + _checksum(content.getvalue()))


def _checksum(content: bytes) -> bytes:
    """It covers Numba's version, since another version's files have the same names."""
    return zlib.crc32(content, zlib.crc32(numba.__version__.encode())).to_bytes(_CHECKSUM_BYTES)


def _is_whole(path: str) -> bool:
    try:
        stored = Path(path).read_bytes()
    except OSError:
        return False
    return stored[-_CHECKSUM_BYTES:] == _checksum(stored[:-_CHECKSUM_BYTES])


@contextlib.contextmanager
def _turn_to_write() -> Iterator[None]:
    """Two cold starts at once would drop each other's entries. Some file systems have no locks."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            fcntl.flock(stack.enter_context(open(__file__, "rb")), fcntl.LOCK_EX)
        yield
