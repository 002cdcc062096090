"""Loading a user's functions from the files that a command's flags name.

This is the only place in which sdr-cr loads code, and only flags lead here: never a settings file,
a recording or a control request.
"""

import os
import sys
import traceback
import zlib
from collections.abc import Callable
from dataclasses import astuple, dataclass, fields
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from sdr_cr.errors import InputError
from sdr_cr.receiver.algorithms import Algorithms


@dataclass(frozen=True)
class UserCode:
    """Each is ``FILE.py:NAME``. Being text, they can be sent to another process."""

    detector: str | None = None
    beamformer: str | None = None
    policy: str | None = None
    on_frame: str | None = None

    @property
    def files(self) -> list[str]:
        return [given.rpartition(":")[0] for given in astuple(self) if given is not None]

    def absolute(self) -> "UserCode":
        """Return the same code by names that hold in any working directory."""
        return UserCode(*(given and os.path.abspath(given) for given in astuple(self)))

    def load(self) -> Algorithms:
        """Return the functions, wrapped. A process loads each file once."""
        return _algorithms(self.absolute())


def forget() -> None:
    """Have the next `load` read its files again, as a process that makes many runs must."""
    _algorithms.cache_clear()
    _module.cache_clear()


@cache
def _algorithms(code: UserCode) -> Algorithms:
    named = {field.name: getattr(code, field.name) for field in fields(code)}
    return Algorithms(**{role: _function(role, x) for role, x in named.items() if x is not None})


def _function(role: str, given: str) -> Callable[..., Any]:
    flag = f"--{role.replace('_', '-')}"
    file, _, name = given.rpartition(":")
    if not file.endswith(".py") or not name.isidentifier():
        raise InputError(f"{flag} {given} names no function. Write {flag} FILE.py:NAME.")
    if not Path(file).is_file():
        raise InputError(f"{flag} names {file}, which is not a file. Check the path.")
    members = vars(_module(Path(file).resolve()))
    if not callable(found := members.get(name)):
        own = [
            key for key, x in members.items() if getattr(x, "__module__", "") == members["__name__"]
        ]
        choices = f"Choose from {', '.join(own)}" if own else "Define one there"
        raise InputError(f"{file} has no function {name}. {choices}.")
    function: Callable[..., Any] = found
    return function


@cache
def _module(path: Path) -> ModuleType:
    module = ModuleType(f"user_{zlib.crc32(bytes(path)):08x}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # so that it can import its neighbours, as a script can
    try:
        # From the source: a cached .pyc hides an edit of the same length made within a second.
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        lines = [
            x.lineno for x in traceback.extract_tb(error.__traceback__) if x.filename == str(path)
        ]
        where = f" at line {lines[-1]}" if lines else ""
        raise InputError(
            f"Loading {path} failed{where}: {type(error).__name__}: {error}. Mend that file."
        ) from None
    return module
