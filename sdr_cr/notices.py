"""The package's last few warnings, kept for those who watch a run from another process."""

import logging
from collections import deque


class _Recent(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.texts: deque[str] = deque(maxlen=5)

    def emit(self, record: logging.LogRecord) -> None:
        self.texts.append(record.getMessage()[:500].encode(errors="replace").decode())


RECENT = _Recent()  # the command attaches it to the package's logger
