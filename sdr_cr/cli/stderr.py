"""Notes, warnings and errors, on standard error."""

import contextlib
import logging
import sys
from collections.abc import Callable
from functools import partial

from sdr_cr.views.units import printable


def say(text: str) -> None:
    # `sys.stderr` is looked up each time, since the live view stands in for it.
    with contextlib.suppress(OSError):
        print(printable(text), file=sys.stderr, flush=True)


class _Handler(logging.Handler):
    defer: Callable[[Callable[[], None]], None] | None = None  # if set, it does the saying

    def emit(self, record: logging.LogRecord) -> None:
        text = "warning: " * (record.levelno >= logging.WARNING) + record.getMessage()
        if self.defer is None:
            say(text)
        else:
            self.defer(partial(say, text))


HANDLER = _Handler()
