"""A sweep's folder, in which it replaces only what a sweep wrote and nobody has changed since."""

import hashlib
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import BinaryIO

from sdr_cr.campaign.journal import Journal
from sdr_cr.errors import InputError, RunError
from sdr_cr.outputs import make_folder


class Folder:
    def __init__(self, path: Path, *, overwrite: bool) -> None:
        make_folder(path)
        self.path, self._overwrite = path, overwrite
        self.journal = Journal(path)

    def _may_write(self, name: str) -> bool:
        path = self.path / name
        if not os.path.lexists(path):
            return True
        return self._is_ours(name) or (self._overwrite and not path.is_dir())

    def check(self, names: Iterable[str]) -> None:
        for name in names:
            if not self._may_write(name):
                raise InputError(
                    f"{self.path / name} was not written by a sweep, or has been changed since. "
                    "Move it, choose another --out, or pass --overwrite."
                )

    def write(self, name: str, fill: Callable[[BinaryIO], object]) -> Path:
        """Write a file whole, or leave what was there."""
        self.check([name])
        path, spare = self.path / name, self.path / f".{name}.{os.getpid()}.tmp"
        try:
            with spare.open("wb") as file:
                fill(file)
            # Noted first, so that no kill can leave a file of ours that we would not know again.
            self.journal.add_written(name, _digest(spare))
            spare.replace(path)
        except OSError as error:
            raise RunError(
                f"Cannot write {path}: {error.strerror}. Mend that, and run the sweep again."
            ) from None
        finally:
            spare.unlink(missing_ok=True)
        return path

    def remove(self, name: str) -> None:
        """Remove the file, if it is a sweep's own."""
        if self._is_ours(name):
            (self.path / name).unlink()

    def close(self) -> None:
        self.journal.close()

    def _is_ours(self, name: str) -> bool:
        path = self.path / name
        return path.is_file() and self.journal.has_written(name, _digest(path))


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]
