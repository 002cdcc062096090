"""Telling whether a file is still what a run read."""

import hashlib
import os
import stat
from functools import lru_cache
from typing import NamedTuple

import msgspec

# Hashing is slower than the receiver, so a large file is hashed only in evenly spread pieces.
_PIECE_BYTES = 1 << 16
_PIECES = 256
WHOLE_BYTES = _PIECES * _PIECE_BYTES


class Fingerprint(msgspec.Struct, frozen=True, array_like=True):
    content: str  # a digest, which is equal for a copy on another machine
    # Of a file that was not hashed whole. Every write moves it, and no program can set it back.
    changed_ns: int | None = None


class Stamp(NamedTuple):
    """What the file system says of a file, which differs after any write."""

    inode: int
    size: int
    modified_ns: int
    changed_ns: int


def stamp(path: str) -> Stamp | None:
    """Return `None` for anything but an ordinary file."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    if not stat.S_ISREG(status.st_mode):
        return None
    return Stamp(status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


def fingerprint(path: str) -> Fingerprint | None:
    """Return `None` if there is no such file to read."""
    now = stamp(path)
    try:
        return None if now is None else _fingerprint(path, now)
    except OSError:
        return None


@lru_cache(maxsize=256)  # a capture's runs follow one another, so few files are needed at once
def _fingerprint(path: str, now: Stamp) -> Fingerprint:
    digest = hashlib.sha256(b"%d\0" % now.size)
    with open(path, "rb") as file:
        if now.size <= WHOLE_BYTES:
            digest.update(file.read(WHOLE_BYTES))
            return Fingerprint(digest.hexdigest()[:32])
        for piece in range(_PIECES):
            file.seek((now.size - _PIECE_BYTES) * piece // (_PIECES - 1))
            digest.update(file.read(_PIECE_BYTES))
    return Fingerprint(digest.hexdigest()[:32], now.changed_ns)
