"""What one run reads and what it warns of, noted as it happens.

No list could name every file that a reader or a researcher's code may open, so the interpreter's
audit events are used. Only the run's own thread is watched.
"""

import logging
import os
import site
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

from sdr_cr.campaign.fingerprints import Fingerprint, Stamp, fingerprint, stamp
from sdr_cr.jobs.version import PACKAGE

_MAX_WARNINGS = 5  # a cell of the table has to stay readable
_CACHE_SUFFIXES = (".pyc", ".nbi", ".nbc")  # Python's and Numba's compiled code

_watch: ContextVar["Watch | None"] = ContextVar("watch", default=None)


class Watch:
    def __init__(self) -> None:
        self.warnings: dict[str, str] = {}  # the first text of each template
        self._stamps: dict[str, Stamp | None] = {}  # by path, as each was when first opened

    def note(self, path: str) -> None:
        """Count the file among those that the run reads. A relative path stays relative."""
        if path not in self._stamps:
            self._stamps[path] = stamp(path)

    def files(self) -> dict[str, Fingerprint | None]:
        """Return each file's fingerprint; `None` for one that was looked for and is not there."""
        return {path: fingerprint(path) for path in sorted(self._stamps)}

    def changed(self) -> list[str]:
        """Return the files that were written to since the run first opened them."""
        return [path for path, then in sorted(self._stamps.items()) if stamp(path) != then]


@contextmanager
def watching() -> Iterator[Watch]:
    _install()
    token = _watch.set(watch := Watch())
    try:
        yield watch
    finally:
        _watch.reset(token)


@cache
def _install() -> None:
    def audit(event: str, arguments: tuple[Any, ...]) -> None:
        if event != "open" or (watch := _watch.get()) is None:
            return
        name, _, flags = arguments
        if isinstance(name, int) or flags & os.O_ACCMODE != os.O_RDONLY:
            return
        path = os.fsdecode(name)
        if not is_library(path) and not path.endswith(_CACHE_SUFFIXES):
            watch.note(path)

    sys.addaudithook(audit)
    logging.getLogger("sdr_cr").addHandler(_Warnings(logging.WARNING))


def is_library(path: str) -> bool:
    """Whether a file belongs to Python, its packages or the system, and so is no run's input."""
    return os.path.abspath(path).startswith(_library_folders())


@cache
def _library_folders() -> tuple[str, ...]:
    python = [os.path.dirname(os.__file__), *site.getsitepackages(), site.getusersitepackages()]
    folders = (*python, str(PACKAGE), "/proc", "/sys", "/etc", "/usr/lib", "/usr/share")
    zipped = [entry for entry in sys.path if entry.endswith(".zip")]
    return (*zipped, *(os.path.join(folder, "") for folder in folders))


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        watch, template = _watch.get(), str(record.msg)
        if watch is None or len(watch.warnings) >= _MAX_WARNINGS:
            return
        # A repeat carries a count of times and seconds, which would differ from run to run.
        if not template.startswith(tuple(watch.warnings)):
            watch.warnings[template] = record.getMessage()
