"""Progress of a long computation, on standard error. It is also where Ctrl-C takes effect."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from sdr_cr.cli.signals import stop_on_signals

_BAR_PERIOD_S = 0.1  # drawing it after every short job would cost more than the job
_PLAIN_PERIOD_S = 5.0  # between lines in a log


@contextmanager
def progress(
    label: str, *, unit: str | None = None, quiet: bool = False
) -> Iterator[Callable[[int, int], None]]:
    """Yield a function of the steps done and their total, which raises `KeyboardInterrupt`.

    With a `unit`, the steps are shown as a count as well as a percentage.
    """
    from rich.console import Console
    from rich.progress import Progress

    stop, stack = threading.Event(), ExitStack()
    bar = Progress(console=Console(stderr=True), transient=True, auto_refresh=False)
    task = bar.add_task(label)
    due_s: float | None = None

    def update(done: int, total: int) -> None:
        nonlocal due_s
        if due_s is None:  # until now, while kernels were loading, a signal ended it at once
            due_s = time.monotonic() + (0 if sys.stderr.isatty() else _PLAIN_PERIOD_S)
            stack.enter_context(stop_on_signals(stop))
            if sys.stderr.isatty() and not quiet:
                stack.enter_context(bar)
        if stop.is_set():
            raise KeyboardInterrupt
        if quiet or (now_s := time.monotonic()) < due_s:
            return
        text = f"{label}, {done:,} of {total:,} {unit}" if unit else label
        if sys.stderr.isatty():
            due_s = now_s + _BAR_PERIOD_S
            bar.update(task, description=text, completed=done, total=total, refresh=True)
        else:
            due_s = now_s + _PLAIN_PERIOD_S
            logging.getLogger(__name__).info("%s: %.0f %%", text, 100 * done / total)

    with stack:
        yield update
