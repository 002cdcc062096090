"""What `demo`, `replay` and `run` do once their session is made."""

import contextlib
import os
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING

from sdr_cr.cli.signals import stop_on_signals
from sdr_cr.errors import RunError

if TYPE_CHECKING:
    from sdr_cr.runtime.session import Session
    from sdr_cr.views.summary import Rows


def run_and_sum_up(
    session: "Session", *, quiet: bool, stdout_taken: bool, more: Callable[[], "Rows"] = list
) -> None:
    """Run with the live view, then print the summary: to standard error if `stdout_taken`."""
    from sdr_cr.views.summary import summary
    from sdr_cr.views.terminal import TerminalView

    with stop_on_signals(session.stop), TerminalView(live=not quiet) as view:
        session.pipeline.hooks.frame.append(view.frame)
        session.heartbeat.listeners.append(view.status)
        status = session.run()
    text = summary(status, view.findings(status) + more())
    stream = sys.stderr if stdout_taken else sys.stdout
    # Unbuffered, so that a closed pipe raises nothing again at exit.
    with contextlib.suppress(BrokenPipeError):
        os.write(stream.fileno(), f"{text}\n".encode(errors="replace"))
    if session.failures:
        raise RunError(" ".join(session.failures))
