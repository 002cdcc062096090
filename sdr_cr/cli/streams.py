"""Standard streams that may be closed, and standard output that names cannot steer."""

import io
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sdr_cr.errors import RunError

# All control characters but the tab and line ends.
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]|\r(?!\n)")


class _Descriptor(io.FileIO):
    """A write that fails is dropped, so that the command still finishes its files."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except BrokenPipeError:  # the reader has had all that it wanted
            pass
        except OSError as error:
            self.error = error
        return len(data)


class _PlainText(io.TextIOWrapper):
    """Spells control characters out, in the one form that JSON allows as well."""

    def write(self, text: str) -> int:
        if not isinstance(text, str):  # Click tells text streams from binary ones by this error
            raise TypeError("Standard output takes text.")
        super().write(_CONTROL.sub(lambda found: f"\\u{ord(found[0]):04x}", text))
        return len(text)


def fill_closed_streams() -> None:
    """Put the null device in place of a closed stream. This must come before anything is opened.

    Otherwise the next file or socket would take the stream's number, and get what was meant for it.
    """
    for number, name in enumerate(("stdin", "stdout", "stderr")):
        if getattr(sys, name) is None:
            null = os.open(os.devnull, os.O_RDWR)
            os.set_inheritable(null, True)
            setattr(sys, name, open(null, "w" if number else "r", closefd=False))  # noqa: SIM115
            setattr(sys, f"__{name}__", getattr(sys, name))


@contextmanager
def standard_streams() -> Iterator[None]:
    """Run a command so that nothing about its standard streams ends in a traceback.

    Output that was lost for any reason but a departed reader raises `RunError` at the end.
    """
    if (sys.stdout, sys.stderr) != (sys.__stdout__, sys.__stderr__):
        yield  # a program that calls the command has put its own streams in place
        return
    fill_closed_streams()
    output, errors = (_Descriptor(x.fileno(), "w", closefd=False) for x in (sys.stdout, sys.stderr))
    options: dict[str, Any] = {"errors": "backslashreplace", "line_buffering": True}
    sys.stdout = _PlainText(io.BufferedWriter(output), sys.stdout.encoding, **options)
    sys.stderr = io.TextIOWrapper(io.BufferedWriter(errors), sys.stderr.encoding, **options)
    try:
        yield
    except SystemExit as ending:
        if ending.code:
            raise
    sys.stdout.flush()
    if output.error is not None:
        raise RunError(f"Cannot write standard output: {output.error.strerror}. Send it elsewhere.")
