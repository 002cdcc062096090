"""SigMF's JSON, as tools and people save it."""

import json
import logging
import math
import re
from dataclasses import dataclass
from typing import Any

import msgspec

from sdr_cr.errors import InputError
from sdr_cr.limits import MAX_METADATA_BYTES, MAX_NESTING
from sdr_cr.sources.files.mapping import MappedFile
from sdr_cr.text import check_nesting, decode_text

log = logging.getLogger(__name__)

MAX_INDEX = 1 << 62

_NUMBER = re.compile(r"\s*[-+]?(\d{1,30}\.?\d*|\.\d+)([eE][-+]?\d+)?\s*", re.ASCII)
_SECTIONS = msgspec.json.Decoder(dict[str, msgspec.Raw])


@dataclass(frozen=True)
class Document:
    """A JSON object whose members are decoded only on demand: annotations can be huge."""

    name: str
    sections: dict[str, msgspec.Raw]

    def section(self, key: str) -> Any:
        """Return a member's value, or `None`."""
        raw = self.sections.get(key)
        if raw is None:
            return None
        text = bytes(raw).decode("utf-8", "replace")
        check_nesting(text, self.name)
        return _loads(text, self.name)

    def object(self, key: str) -> dict[str, Any]:
        value = self.section(key)
        if not isinstance(value, dict):
            raise InputError(f'{self.name} has no "{key}" object. Check that it is SigMF metadata.')
        return value

    def objects(self, key: str) -> list["Fields"]:
        """Return a list of objects, which may be absent or, if of one, lack its brackets."""
        value = self.section(key) or []
        items = [value] if isinstance(value, dict) else value
        if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
            raise InputError(f'{self.name}: "{key}" is not a list of objects. Make it one.')
        return [Fields(item, f"{self.name}, {key}[{n}]") for n, item in enumerate(items)]


def read_document(file: MappedFile) -> Document:
    if file.size > MAX_METADATA_BYTES:
        raise InputError(
            f"{file.name} is over the limit of {MAX_METADATA_BYTES >> 20} MiB for metadata. "
            "Check that it is the right file, or split the recording."
        )
    data = file.read(0, file.size)
    try:
        sections = _SECTIONS.decode(data)
    except RecursionError:
        raise InputError(
            f"{file.name} nests brackets deeper than the limit of {MAX_NESTING}. Flatten it."
        ) from None
    except (ValueError, msgspec.DecodeError):  # not strict UTF-8 JSON, or no JSON at all
        sections = _lenient_sections(data, file.name)
    return Document(file.name, {key.strip().lower(): raw for key, raw in sections.items()})


def _lenient_sections(data: bytes, name: str) -> dict[str, msgspec.Raw]:
    not_unicode = None
    try:
        text = decode_text(data, name)
    except InputError as error:
        if b"\0" in data or not data.lstrip().startswith(b"{"):
            raise
        not_unicode = error
        text = data.decode("utf-8", "replace")  # a code page alters descriptions, never samples
    if not text.strip():
        raise InputError(f"{name} is empty. Restore it, or remove it and pass --format and --rate.")
    check_nesting(text, name)
    try:
        value = _loads(text.rstrip("\0\x1a \t\n"), name)
    except InputError as error:  # in some code pages, half of a character is a backslash
        raise not_unicode or error from None
    if not isinstance(value, dict):
        raise InputError(f"{name} is not a JSON object. Check that it is SigMF metadata.")
    return {key: msgspec.Raw(json.dumps(item).encode()) for key, item in value.items()}


def _loads(text: str, name: str) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        members = dict(pairs)
        if len(members) < len(pairs):
            for key, value in pairs:
                if members[key] != value:
                    log.warning("%s gives %r more than once; the last value is used.", name, key)
        return members

    try:
        return json.loads(text, strict=False, object_pairs_hook=unique)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not valid JSON: {error}. Mend it there.") from None


class Fields:
    """One SigMF object. Keys may be in any case or lack ``core:``; numbers may be quoted."""

    def __init__(self, values: dict[str, Any], where: str) -> None:
        self.where = where
        self.values = {
            key.strip().lower().removeprefix("core:"): value for key, value in values.items()
        }

    def text(self, key: str) -> str:
        value = self.values.get(key)
        return value.strip() if isinstance(value, str) else ""

    def flag(self, key: str) -> bool:
        return self.values.get(key) in (True, 1) or self.text(key).lower() == "true"

    def number(self, key: str) -> float | None:
        """Return a finite number; anything else counts as absent, with a warning."""
        value = self._numeric(key)
        if value is None and self.values.get(key) is not None:
            log.warning("%s is not a number, and is ignored.", self._quote(key))
        return None if value is None else float(value)

    def index(self, key: str) -> int | None:
        """Return a count of samples or bytes. These place the samples, so a bad one is an error."""
        if self.values.get(key) is None:
            return None
        value = self._numeric(key)
        if value is None or value != int(value) or not 0 <= value < 1 << 64:
            raise InputError(f"{self._quote(key)} is not a whole number from 0 up. Correct it.")
        return int(value)

    def _numeric(self, key: str) -> float | None:
        value = self.values.get(key)
        if isinstance(value, str) and _NUMBER.fullmatch(value):
            value = int(value) if value.isdigit() else float(value)
        if isinstance(value, bool) or not isinstance(value, int | float):
            return None
        return value if abs(value) < 1e300 and math.isfinite(value) else None

    def _quote(self, key: str) -> str:
        return f"{self.where}: core:{key} = {self.values[key]!r:.60}"
