"""A checksum of all the source that can reach a kernel, so that no stale kernel is loaded.

Numba notices a change to a kernel's own file only. But compiled code also holds copies of the
kernels that it calls and of the constants that it names. All of those came through an import, so
the stamp covers the kernel's file and whatever that imports from this package, at any depth.
"""

import re
import zlib
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parent.parent
# The package has no relative imports. A pattern is used because parsing would slow every start.
_IMPORT = re.compile(
    rb"^[ \t]*(?:from|import) sdr_cr([\w.]*)(?: import (\([^)]*\)|.*))?", re.MULTILINE
)


@cache
def source_stamp(path: Path) -> int:
    """Return a checksum of the file at `path`, and of the package's files that it depends on."""
    found, waiting = set(), [path]
    while waiting:
        if (file := waiting.pop()) not in found:
            found.add(file)
            waiting += _imported_files(file)
    return zlib.crc32(b"".join(sorted(map(_source, found))))


@cache
def _source(path: Path) -> bytes:
    return path.read_bytes() if path.is_file() else b""  # a notebook's cell has no file


@cache
def _imported_files(path: Path) -> list[Path]:
    modules = []
    for dotted, names in _IMPORT.findall(_source(path)):
        module = _PACKAGE.joinpath(*dotted.decode().split("."))
        modules.append(module)
        if module.is_dir():  # the names that are imported from a folder may be its modules
            modules += [module / name for name in re.findall(r"\w+", names.decode())]
    files = [x / "__init__.py" if x.is_dir() else x.with_suffix(".py") for x in modules]
    return [file for file in files if file.is_file()]
