"""The journal: every outcome that a folder's sweeps have had, and every file that they wrote.

It is JSON Lines, and is only ever added to, so a kill can spoil no more than its last line.
"""

import contextlib
import errno
import fcntl
import json
import os
from pathlib import Path

import msgspec

from sdr_cr.campaign.outcome import Outcome
from sdr_cr.errors import InputError, RunError

NAME = "sweep.jsonl"
VERSION = 1
_SIGNATURE = b'{"sdr_cr:sweep": '
_HEADER = _SIGNATURE + b"%d}\n" % VERSION


class _Line(msgspec.Struct, omit_defaults=True):
    run: str | None = None  # a run's key
    outcome: Outcome | None = None
    wrote: str | None = None  # the name of a table or plot
    digest: str | None = None


class Journal:
    """Outcomes stay on the disk. Only their places in the file are kept in memory."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / NAME
        self._offsets: dict[str, int] = {}  # by run, from earlier sweeps
        self._written: set[tuple[str, str]] = set()  # names and digests
        if self.path.exists() and not self.path.is_file():
            raise self._foreign()
        try:
            self._file = self.path.open("a+b")
        except OSError as error:
            raise InputError(
                f"Cannot write {self.path}: {error.strerror}. Choose another --out."
            ) from None
        try:
            self._lock()
            self._read()
        except BaseException:
            self._file.close()
            raise

    def find(self, run_key: str) -> int | None:
        """Return the place of the latest outcome that an earlier sweep had for this run."""
        return self._offsets.get(run_key)

    def outcome(self, offset: int) -> Outcome | None:
        self._file.seek(offset)
        return _parse(self._file.readline()).outcome

    def add_outcome(self, run_key: str, outcome: Outcome) -> int:
        """Return its place, which is never 0."""
        return self._add(_Line(run=run_key, outcome=outcome))

    def has_written(self, name: str, digest: str) -> bool:
        return (name, digest) in self._written

    def add_written(self, name: str, digest: str) -> None:
        if not self.has_written(name, digest):
            self._add(_Line(wrote=name, digest=digest))
            self._written.add((name, digest))

    def close(self) -> None:
        with contextlib.suppress(OSError):  # a full disk, which `_append` has reported
            self._file.close()

    def _lock(self) -> None:
        try:  # this kind of lock is not passed on to forked workers, and ends with the process
            fcntl.lockf(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):  # some file systems have no locks
                raise InputError(
                    f"Another sweep is using {self.path.parent}. Wait, or choose another --out."
                ) from None

    def _read(self) -> None:
        self._file.seek(0)
        last = self._file.readline(len(_HEADER))
        if not last:
            self._append(_HEADER)
            return
        if last != _HEADER:
            if last.startswith(_SIGNATURE):
                raise InputError(
                    f"{self.path} is from a later sdr-cr. Upgrade, or choose another --out."
                )
            raise self._foreign()
        offset = len(last)
        for last in self._file:
            line = _parse(last)
            # An error is never reused, since its cause may pass. Nor does it cancel a good row.
            if line.run is not None and line.outcome is not None and not line.outcome.error:
                self._offsets[line.run] = offset
            elif line.wrote is not None and line.digest is not None:
                self._written.add((line.wrote, line.digest))
            offset += len(last)
        if not last.endswith(b"\n"):
            self._append(b"\n")

    def _add(self, line: _Line) -> int:
        # The standard encoder, since msgspec's refuses a file name that is not UTF-8.
        return self._append(json.dumps(msgspec.to_builtins(line)).encode() + b"\n")

    def _append(self, data: bytes) -> int:
        try:
            offset = self._file.seek(0, os.SEEK_END)
            self._file.write(data)
            self._file.flush()
        except OSError as error:
            raise RunError(
                f"Cannot write {self.path}: {error.strerror}. Make room, and run the sweep again."
            ) from None
        return offset

    def _foreign(self) -> InputError:
        return InputError(
            f"{self.path} is not a sweep's journal. Move it, or choose another --out."
        )


def _parse(text: bytes) -> _Line:
    """A line that was cut short or damaged says nothing, and its run is made again."""
    try:
        return msgspec.convert(json.loads(text), _Line)
    except (ValueError, RecursionError, msgspec.ValidationError):
        return _Line()
