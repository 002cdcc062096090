"""The rule for every file that sdr-cr writes: it destroys nothing that it should not."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from sdr_cr.errors import InputError, RunError

PathLike = str | os.PathLike[str]


def check_outputs(
    outputs: Iterable[PathLike | None],
    inputs: Iterable[PathLike | None],
    *,
    replace: bool,
    routine: tuple[bytes, ...] = (),
) -> None:
    """Refuse an output that is an input, is another output, or exists unless `replace` is set.

    An empty file may always be replaced, and so may one that starts with one of `routine`: an
    earlier log or report. `None` and ``-`` are passed over, as are devices and pipes.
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
        if path.exists() and not replace and not _is_routine(path, routine):
            raise InputError(f"{path} exists. Choose another name, or pass --overwrite.")
        taken[identity] = f"the output {path}"


@contextmanager
def replacing(path: Path) -> Iterator[TextIO]:
    """Write a text file whole, or leave what was there. A device or pipe is written directly."""
    direct = path.exists() and not path.is_file()
    spare = path if direct else path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with spare.open("w", encoding="utf-8", errors="replace", newline="") as file:
            yield file
        if not direct:
            spare.replace(path)
    except OSError as error:
        raise RunError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None
    finally:
        if not direct:
            spare.unlink(missing_ok=True)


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
