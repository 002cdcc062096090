"""The rule for every file that sdr-cr writes: it destroys nothing that it should not."""

import fcntl
import itertools
import logging
import os
import shutil
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

from sdr_cr.errors import InputError, RunError

PathLike = str | os.PathLike[str]

_log = logging.getLogger(__name__)


def check_outputs(
    outputs: Iterable[PathLike | None],
    inputs: Iterable[PathLike | None],
    *,
    replace: bool,
    routine: tuple[bytes, ...] = (),
) -> None:
    """Refuse an output that is an input, is another output, or exists unless `replace` is set.

    An empty file may always be replaced, and so may one that starts with one of `routine`: an
    earlier log or report. A file that another run is writing may never be. `None` and ``-`` are
    passed over, as are devices and pipes.
    """
    taken = {_identity(Path(name)): f"the input {name}" for name in inputs if name is not None}
    for name in outputs:
        if name is None or name == "-":
            continue
        path = Path(name)
        if path.is_dir():
            raise InputError(f"The output {path} is a folder. Give a file name.")
        if not path.parent.is_dir():
            raise InputError(f"The folder of the output {path} does not exist. Create it first.")
        if path.exists() and not path.is_file():
            continue
        if (identity := _identity(path)) in taken:
            raise InputError(
                f"The output {path} would overwrite {taken[identity]}. Choose another name."
            )
        _check_unclaimed(path)
        if path.exists() and not replace and not _is_routine(path, routine):
            raise InputError(f"{path} exists. Choose another name, or pass --overwrite.")
        taken[identity] = f"the output {path}"


def make_folder(path: Path) -> None:
    """Make an output folder, and its parents, if it is not there."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {path}: {error.strerror}. Choose another."
        ) from None


@contextmanager
def replacing(path: Path) -> Iterator[TextIO]:
    """Write a text file whole, or leave what was there. A device or pipe is written directly."""
    direct = path.exists() and not path.is_file()
    target = Path(os.path.realpath(path))  # a link stays a link
    spare = path if direct else _spare_for(target)
    try:
        with spare.open("w", encoding="utf-8", errors="replace", newline="") as file:
            yield file
            if not direct:
                file.flush()
                os.fsync(file.fileno())  # or a power cut could leave neither file
        if not direct:
            _check_unclaimed(path)
            _copy_mode(target, spare)
            spare.replace(target)
    except OSError as error:
        raise RunError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None
    finally:
        if not direct:
            with suppress(OSError):
                spare.unlink()


class Claim:
    """A regular file that this run alone may write, and that stays as it is until `commit`.

    The claim is a lock that the system drops when the process ends, so a kill leaves none behind.
    New content takes the file's name in one step, and whoever is reading the old can finish.
    With `keep_earlier`, the old content stays too, as ``NAME.~1~``, ``NAME.~2~`` and so on.
    """

    def __init__(self, name: PathLike, *, keep_earlier: bool = False) -> None:
        self._name, self._path = name, Path(os.path.realpath(name))
        self._keep_earlier = keep_earlier
        self._staged: int | None = None
        self._unused = not self._path.exists()
        try:
            while True:
                self.descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
                if not _lock(self.descriptor, fcntl.LOCK_EX):
                    os.close(self.descriptor)
                    raise _in_use(name)
                status = os.fstat(self.descriptor)
                if (status.st_dev, status.st_ino) == _identity(self._path):
                    break
                os.close(self.descriptor)  # its last owner replaced it just before the lock
        except OSError as error:
            raise InputError(
                f"Cannot write {name}: {error.strerror}. Choose another path."
            ) from None
        if status.st_size and not os.access(self._path.parent, os.W_OK):
            os.close(self.descriptor)
            raise InputError(f"Cannot replace {name}: its folder is read-only. Choose another.")

    def stage(self) -> int:
        """Return a descriptor for the start of the new content. An empty file takes it directly."""
        if not os.fstat(self.descriptor).st_size:
            return self.descriptor
        if self._staged is not None:
            os.close(self._staged)
        spare = _spare_for(self._path)
        self._staged = os.open(spare, os.O_RDWR | os.O_CREAT | os.O_TRUNC, 0o666)
        _lock(self._staged, fcntl.LOCK_EX)
        _copy_mode(self._path, spare)
        return self._staged

    def commit(self) -> None:
        """Put what was staged in the file's place. `descriptor` is the new file's from here on."""
        self._unused = False
        if self._staged is None:
            return
        if self._keep_earlier:
            names = (Path(f"{self._path}.~{number}~") for number in itertools.count(1))
            kept = next(name for name in names if not os.path.lexists(name))
            try:
                os.link(self._path, kept)  # so that the name is never free for another run
            except OSError:  # a file system without links
                self._path.rename(kept)
            _log.info("The earlier %s is kept as %s; --overwrite drops it.", self._name, kept.name)
        _spare_for(self._path).replace(self._path)
        # Freeing a large file takes seconds, in which a live source would overflow.
        threading.Thread(target=os.close, args=(self.descriptor,), daemon=True).start()
        self.descriptor, self._staged = self._staged, None

    def close(self, *, leave_empty: bool = True) -> None:
        """Give the file up. One that was made here and never used goes, unless `leave_empty`."""
        with suppress(OSError):
            if self._staged is not None:
                os.close(self._staged)
                _spare_for(self._path).unlink()
            elif self._unused and not leave_empty:
                self._path.unlink()
        os.close(self.descriptor)


def _spare_for(path: Path) -> Path:
    # The name is cut so that it fits wherever the file's own does.
    return path.with_name(f".{path.name[:40]}.{hash(path.name) & 0xFFFFFFFF:x}.{os.getpid()}.tmp")


def _copy_mode(old: Path, new: Path) -> None:
    with suppress(OSError):  # there is no old file, or the file system has no modes
        shutil.copymode(old, new)


def _lock(descriptor: int, kind: int) -> bool:
    """Return false if another process has the file. A file system without locks cannot tell."""
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError)
    return True


def _check_unclaimed(path: Path) -> None:
    with suppress(OSError), path.open("rb") as file:
        if not _lock(file.fileno(), fcntl.LOCK_SH):
            raise _in_use(path)


def _in_use(name: PathLike) -> InputError:
    return InputError(f"{name} is in use by another run. Stop that run, or choose another name.")


def _is_routine(path: Path, routine: tuple[bytes, ...]) -> bool:
    with path.open("rb") as file:
        head = file.read(64)
    return not head or head.startswith(routine)


def _identity(path: Path) -> object:
    """Return something equal for any two names of one file, links included."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino
