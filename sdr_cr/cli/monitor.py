"""`sdr-cr monitor`."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Annotated

from typer import Argument, Option

from sdr_cr.cli import options
from sdr_cr.cli.signals import stop_on_signals


def monitor(
    endpoint: Annotated[
        str, Argument(metavar="[ENDPOINT]", help="Where the run publishes.")
    ] = options.DEFAULT_ENDPOINT,
    port: Annotated[
        int, Option(metavar="N", min=0, max=65535, help="Of the page, on loopback; 0 picks one.")
    ] = 8755,
    no_browser: Annotated[bool, Option("--no-browser", help="Only print the address.")] = False,
    keys: options.Keys = None,
) -> None:
    """Watch a run in the browser."""
    import webbrowser

    from sdr_cr.messages import Status
    from sdr_cr.views.monitor.board import Board
    from sdr_cr.views.monitor.server import MonitorServer
    from sdr_cr.wire.subscriber import Subscriber

    os.nice(10)  # the receiver and its transmitter come first
    board, stop = Board(endpoint), threading.Event()
    with (
        MonitorServer(port, board) as server,
        closing(Subscriber(endpoint, ["status"], keys)) as subscriber,
        stop_on_signals(stop),
    ):
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        print(f"Monitor: {server.url}", flush=True)
        # With no screen, a text browser would take the terminal over.
        screen = sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"} & {
            *os.environ
        }
        if screen and not no_browser:
            threading.Thread(target=webbrowser.open, args=(server.url,), daemon=True).start()
        while not stop.is_set():
            if isinstance(message := subscriber.receive(0.2), Status):
                board.take(message)
        server.shutdown()


@contextmanager
def monitor_process(endpoint: str) -> Iterator[None]:
    """Run the monitor beside this command, in a process of its own."""
    from sdr_cr.children import start_module

    with start_module("sdr_cr", "monitor", endpoint, "--port", "0", stdout=sys.stderr) as process:
        try:
            yield
        finally:
            process.terminate()
