"""Text files as people save them: any byte-order mark, UTF-16, CRLF."""

import codecs
import re
from pathlib import Path

from sdr_cr.errors import InputError
from sdr_cr.limits import MAX_NESTING

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRING_OR_BRACKET = re.compile(r'"(?:[^"\\\n]++|\\.)*+"?|([][{}])')


def read_text(path: Path, max_bytes: int) -> str:
    """Return a text file's content with ``\\n`` line ends, refusing one over `max_bytes`."""
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(data) > max_bytes:
        raise InputError(
            f"{path} is over the limit of {max_bytes >> 20} MiB for this kind of file. "
            "Check that it is the right file."
        )
    return decode_text(data, str(path))


def decode_text(data: bytes, name: str) -> str:
    """Decode by the byte-order mark; without one, as UTF-16 if it looks so, else as UTF-8."""
    encoding = next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    if encoding is None:
        encoding = {0: "utf-16-be", 1: "utf-16-le"}.get(data[:2].find(b"\0"), "utf-8")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{name}, line {line}: byte 0x{data[error.start]:02x} is not {encoding.upper()} text. "
            "Save the file as UTF-8."
        ) from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def check_nesting(text: str, name: str) -> None:
    """Refuse JSON or TOML whose brackets nest deeper than any real file's."""
    depth = 0
    for bracket in filter(None, _STRING_OR_BRACKET.findall(text)):
        depth = depth + 1 if bracket in "[{" else max(depth - 1, 0)
        if depth > MAX_NESTING:
            raise InputError(
                f"{name} nests brackets deeper than the limit of {MAX_NESTING}. Flatten it."
            )


def check_version(stated: object, known: int, name: str) -> None:
    """Refuse a file whose version is not `known`. Editors write 1 as ``1.0`` and ``"1"`` too."""
    number = re.fullmatch(r"(\d{1,9})(\.0+)*", str(stated).strip())
    if number is None or int(number[1]) < known:
        raise InputError(
            f"{name} has version {repr(stated)[:40]}, which sdr-cr never wrote. Set it to {known}."
        )
    if int(number[1]) > known:
        raise InputError(f"{name} has version {number[1]}, not {known}. Upgrade sdr-cr.")
