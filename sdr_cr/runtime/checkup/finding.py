"""What one check found."""

from typing import Literal

import msgspec

Verdict = Literal["ok", "warn", "fail", "skipped"]


class Finding(msgspec.Struct):
    check: str
    verdict: Verdict
    text: str  # what was measured and, unless all is well, the mend
    settings: dict[str, float | list[float]] = {}  # to use, by key
    measured: dict[str, float | list[float]] = {}
