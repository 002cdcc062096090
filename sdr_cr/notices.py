"""Warnings: not too many of one kind, and the last few kept for those who watch from afar."""

import logging
import time
from collections import Counter, deque

_REPEAT_S = 10.0


class Warnings:
    """Logs each kind of warning at once, then at most every ten seconds with a count."""

    def __init__(self, log: logging.Logger) -> None:
        self._log = log
        self._counts: Counter[str] = Counter()
        self._said_s: dict[str, float] = {}

    def warn(self, template: str, *values: object) -> None:
        self._counts[template] += 1
        now_s = time.monotonic()
        if template not in self._said_s:
            self._log.warning(template, *values)
        elif now_s - self._said_s[template] >= _REPEAT_S:
            since = f" ({self._counts[template]} times in {now_s - self._said_s[template]:.0f} s)"
            self._log.warning(template + since, *values)
        else:
            return
        self._counts[template], self._said_s[template] = 0, now_s

    def once(self, template: str, *values: object) -> None:
        if template not in self._said_s:
            self.warn(template, *values)


class _Recent(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.texts: deque[str] = deque(maxlen=5)

    def emit(self, record: logging.LogRecord) -> None:
        self.texts.append(record.getMessage()[:500].encode(errors="replace").decode())


RECENT = _Recent()  # the command attaches it to the package's logger
