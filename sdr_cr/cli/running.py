"""What `demo`, `replay` and `run` do once their session is made."""

import contextlib
import os
import sys
import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING

from sdr_cr.cli import stderr
from sdr_cr.cli.signals import stop_on_signals
from sdr_cr.errors import RunError

if TYPE_CHECKING:
    from sdr_cr.runtime.session import Session
    from sdr_cr.views.summary import Rows

Action = Callable[[], None]


def run_and_sum_up(
    session: "Session", *, quiet: bool, stdout_taken: bool, more: Callable[[], "Rows"] = list
) -> None:
    """Run with the live view, then print the summary: to standard error if `stdout_taken`."""
    from sdr_cr.views.summary import summary
    from sdr_cr.views.terminal import TerminalView

    with TerminalView(live=not quiet) as view, stop_on_signals(session.stop), _aside() as later:
        session.pipeline.hooks.frame.append(view.frame)
        session.heartbeat.listeners.append(lambda status: later(partial(view.status, status)))
        status = session.run()
    text = summary(status, view.findings(status) + more())
    stream = sys.stderr if stdout_taken else sys.stdout
    # Unbuffered, so that a closed pipe raises nothing again at exit.
    with contextlib.suppress(BrokenPipeError):
        os.write(stream.fileno(), f"{text}\n".encode(errors="replace"))
    if session.failures:
        raise RunError(" ".join(session.failures))


@contextlib.contextmanager
def _aside() -> Iterator[Callable[[Action], None]]:
    """Move the terminal to a thread of its own: one that is paused must not pause the run."""
    from sdr_cr.storage.spool import Spool

    def act(actions: list[Action]) -> None:
        for action in actions:
            action()

    spool = Spool("The terminal", act, threading.Event(), patient=False)

    def later(action: Action) -> None:
        spool.put(action, 20_000)

    stderr.HANDLER.defer = later
    try:
        yield later
    finally:
        spool.close()
        stderr.HANDLER.defer = None
