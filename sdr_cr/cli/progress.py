"""Progress of a long computation, on standard error. It is also where Ctrl-C takes effect."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from sdr_cr.cli.signals import stop_on_signals

_PLAIN_PERIOD_S = 5.0


@contextmanager
def progress(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yield a function of the steps done and their total, which raises `KeyboardInterrupt`."""
    from rich.console import Console
    from rich.progress import Progress

    stop, stack = threading.Event(), ExitStack()
    bar = Progress(console=Console(stderr=True), transient=True, auto_refresh=False)
    task = bar.add_task(label)
    due_s: float | None = None

    def update(done: int, total: int) -> None:
        nonlocal due_s
        if due_s is None:  # until now, while kernels were loading, a signal ended it at once
            due_s = time.monotonic() + _PLAIN_PERIOD_S
            stack.enter_context(stop_on_signals(stop))
            if sys.stderr.isatty():
                stack.enter_context(bar)
        if stop.is_set():
            raise KeyboardInterrupt
        if sys.stderr.isatty():
            bar.update(task, completed=done, total=total, refresh=True)
        elif time.monotonic() > due_s:
            due_s += _PLAIN_PERIOD_S
            logging.getLogger(__name__).info("%s: %.0f %%", label, 100 * done / total)

    with stack:
        yield update
