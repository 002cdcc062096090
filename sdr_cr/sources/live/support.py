"""What the live sources share."""

import logging
import time
from collections import Counter

WAIT_S = 0.1  # the longest that a read waits

_BLOCK_S = 0.004
_BLOCK_VALUES = 1 << 16  # samples times channels: a block stays in the processor's cache
_REPEAT_S = 10.0


def block_samples(rate_hz: float, channels: int) -> int:
    """Return the most samples that one block should hold."""
    return max(256, min(round(rate_hz * _BLOCK_S), _BLOCK_VALUES // channels))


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
