"""The runs of a sweep: every combination of its captures and its varied settings."""

import hashlib
import itertools
import json
import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from sdr_cr.config import Settings, override, parse_assignments
from sdr_cr.config.loading import PATH_KEYS, key_types
from sdr_cr.errors import InputError
from sdr_cr.user_code import UserCode

# At a tenth of a second each, this many runs take a core a day. More are likely a slip.
MAX_RUNS = 1_000_000

# A quote opens a string only where a value starts, so that a bare name may hold an apostrophe.
_STRING_OR_MARK = re.compile(r"""(?<![^\[,\s])(?:"(?:[^"\\]|\\.)*"|'[^']*')|([][,])""")

Layer = Mapping[str, Any]  # settings by ``section.key``


@dataclass(frozen=True)
class Varied:
    """One ``--vary``: a setting, and its values as they were typed."""

    key: str
    texts: Sequence[str]

    @classmethod
    def parse(cls, flag: str) -> "Varied":
        """Check the key. A value is checked by its own runs, so that a bad one stops no others."""
        key, _, values = (part.strip() for part in flag.partition("="))
        texts = _split(values)
        if not all(texts):
            raise InputError(f"--vary {flag!r} lacks a value. Write --vary section.key=A,B,C.")
        _check_key(key)
        return cls(key, texts)


@dataclass(frozen=True, kw_only=True)
class Run:
    """All that a worker needs for one run. Paths are absolute, since its folder may be another."""

    capture: str | None = None  # None: the air is simulated
    layers: Sequence[Layer] = ()  # each over the one before
    assignments: Sequence[str] = ()  # the varied settings, over all layers
    folder: str = field(default_factory=os.getcwd)  # where relative paths in the settings start
    frames: int | None = None
    survey: bool = False
    code: UserCode = field(default_factory=UserCode)
    strict: bool = False  # the source's format, channels or rate came from a flag

    def settings(self, base: Settings) -> Settings:
        for layer in (*self.layers, parse_assignments(self.assignments)):
            base = override(base, self._anchored(layer))
        return base

    def key(self) -> str:
        """Return a name that only a run of the same capture, settings and flags has."""
        names_a_file = any(each.partition("=")[0] in PATH_KEYS for each in self.assignments)
        parts = vars(self) | {
            "layers": [self._anchored(layer) for layer in self.layers],
            "folder": self.folder if names_a_file else None,
        }
        text = json.dumps(parts, default=repr, sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:32]

    def _anchored(self, layer: Layer) -> Layer:
        return {
            key: os.path.join(self.folder, value)
            if key in PATH_KEYS and isinstance(value, str)
            else value
            for key, value in layer.items()
        }


@dataclass(frozen=True)
class Point:
    """One row's place in the table."""

    capture: str  # as it was typed; empty for a simulated run
    texts: Sequence[str]  # one for each varied setting


@dataclass(frozen=True)
class Grid:
    captures: Sequence[str]
    varied: Sequence[Varied]
    common: Run  # what all runs share

    def __post_init__(self) -> None:
        keys = [each.key for each in self.varied]
        if not (keys or self.captures):
            raise InputError("There is nothing to sweep. Name captures, or pass --vary KEY=A,B.")
        if twice := [key for key in keys if keys.count(key) > 1]:
            raise InputError(f"{twice[0]} is varied twice. List all its values in one --vary.")
        if "-" in self.captures:
            raise InputError("A sweep cannot read standard input. Save the samples to a file.")
        if self.size > MAX_RUNS:
            raise InputError(
                f"This sweep has {self.size:,} runs, over the limit of {MAX_RUNS:,}. Vary less."
            )

    @property
    def size(self) -> int:
        return max(len(self.captures), 1) * math.prod(len(each.texts) for each in self.varied)

    def points(self) -> Iterator[Point]:
        """Yield the rows in order: capture by capture, with the last setting changing fastest."""
        values = (each.texts for each in self.varied)
        for capture, *texts in itertools.product(self.captures or [""], *values):
            yield Point(capture, texts)

    def runs(self) -> Iterator[Run]:
        common = vars(self.common)
        for point in self.points():
            pairs = zip(self.varied, point.texts, strict=True)
            own: dict[str, Any] = {
                "capture": os.path.join(self.common.folder, point.capture)
                if self.captures
                else None,
                "assignments": [f"{each.key}={text}" for each, text in pairs],
            }
            yield Run(**common | own)


def _split(values: str) -> list[str]:
    """Split at each comma that is outside brackets and quotes."""
    texts, start, depth = [], 0, 0
    for match in _STRING_OR_MARK.finditer(values):
        if match[1] == "[":
            depth += 1
        elif match[1] == "]":
            depth = max(depth - 1, 0)
        elif match[1] == "," and not depth:
            texts.append(values[start : match.start()].strip())
            start = match.end()
    return [*texts, values[start:].strip()]


def _check_key(key: str) -> None:
    if key not in key_types():
        override(Settings(), {key: None})  # which refuses it, and suggests the nearest
