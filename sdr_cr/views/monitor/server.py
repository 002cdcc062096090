"""Serving the page, to this machine only."""

import contextlib
import errno
import socketserver
from http.server import BaseHTTPRequestHandler
from typing import Any

from sdr_cr.errors import RunError
from sdr_cr.views.monitor.assets import assets
from sdr_cr.views.monitor.board import Board

_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:"


class MonitorServer(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True

    def __init__(self, port: int, board: Board) -> None:
        self.board, self.assets = board, assets()
        try:
            super().__init__(("127.0.0.1", port), _Handler)
        except OSError as error:
            why = "is already in use" if error.errno == errno.EADDRINUSE else "cannot be bound"
            raise RunError(f"Port {port} {why}. Choose another with --port.") from None
        self.url = f"http://127.0.0.1:{self.server_address[1]}/"


class _Handler(BaseHTTPRequestHandler):
    server: MonitorServer
    timeout = 10

    def handle(self) -> None:
        with contextlib.suppress(OSError):  # a tab that was closed
            super().handle()

    def do_GET(self) -> None:
        # A web page elsewhere could reach this port through a name that it points at loopback.
        if self.headers.get("Host", "").split(":")[0] not in ("127.0.0.1", "localhost"):
            return self.send_error(403, "Open the monitor as 127.0.0.1 or localhost")
        path = self.path.partition("?")[0]
        if path == "/state":
            kind, body = "application/json", self.server.board.state()
        elif path in self.server.assets:
            kind, body = self.server.assets[path]
        else:
            return self.send_error(404)
        self.send_response(200)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Content-Security-Policy", _POLICY)
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        pass
