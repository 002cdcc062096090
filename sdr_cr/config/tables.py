"""Two named columns of numbers, from a CSV file as people save it."""

import csv
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from sdr_cr.errors import InputError
from sdr_cr.limits import MAX_TABLE_BYTES
from sdr_cr.text import read_text

_DELIMITERS = "\t;|, "  # the last stands for any run of spaces, as numpy.savetxt writes
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_MINUS = "\u2212"  # as some locales and documents write it
_SHEET_ERROR = re.compile(r"##+|#[^\s\d]\S*")  # as #N/A, #DIV/0! or #WERT!


class Column(NamedTuple):
    name: str
    quantity: str  # as in "has the time 'x'"
    wanted: str  # as in "Give seconds, as in 1.25"
    percent: bool = False  # a cell may end in %


def read_rows(path: Path, columns: tuple[Column, Column]) -> Iterator[tuple[str, float, float]]:
    """Yield each row's place in words, and its two numbers.

    The header names the columns, and may be left out if there are just those two.
    """
    lines = read_text(path, MAX_TABLE_BYTES).splitlines()
    names = [column.name for column in columns]
    first, delimiter, header = _layout(lines, columns, path)
    places = [header.index(name) for name in names]
    for number, line in enumerate(lines[first:], first + 1):
        cells, where = _cells(line, delimiter), f"Line {number} of {path}"
        if not any(cells) or _is_remark(cells):
            continue
        # More cells than columns may be decimal commas, which would be read as other numbers.
        if len(cells) <= max(places) or any(cells[len(header) :]):
            raise InputError(
                f"{where} has {len(cells)} cells, not {len(header)}. Give {' and '.join(names)} "
                "on each line, with a point for decimals."
            )
        one, other = (
            _number(cells[place], column, delimiter, where)
            for place, column in zip(places, columns, strict=True)
        )
        yield where, one, other


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.split()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [cell.strip() for cell in cells]


def _is_remark(cells: list[str]) -> bool:
    """A spreadsheet's errors start with # too, and their rows must not vanish."""
    failed = _SHEET_ERROR.fullmatch(cells[0]) is not None
    among_numbers = any(_NUMBER.match(x) or _SHEET_ERROR.fullmatch(x) for x in cells[1:])
    return cells[0].startswith("#") and not (failed and among_numbers)


def _layout(
    lines: list[str], columns: tuple[Column, Column], path: Path
) -> tuple[int, str, list[str]]:
    """Return the first line of data, the delimiter, and the names of all columns."""
    names = [column.name for column in columns]
    for index, line in enumerate(lines):
        if names[0] not in line.lower():
            continue
        for delimiter in _DELIMITERS:
            cells = [cell.lower().lstrip("# ") for cell in _cells(line.lstrip("#"), delimiter)]
            if all(name in cells for name in names):
                return index + 1, delimiter, cells
    data = next((x for x in lines if x.strip() and not x.lstrip().startswith("#")), "")
    delimiter = next((x for x in _DELIMITERS if x in data.strip()), ",")
    if data and not _NUMBER.match(_cells(data, delimiter)[0].replace(_MINUS, "-")):
        raise InputError(
            f"{path} starts with {data[:60]!r}, and has no columns {' and '.join(names)}. Name "
            f"them so in its header, and give the {columns[0].quantity} in {columns[0].wanted}."
        )
    return 0, delimiter, names


def _number(cell: str, column: Column, delimiter: str, where: str) -> float:
    text, scale = (cell if delimiter == "," else cell.replace(",", ".")).replace(_MINUS, "-"), 1
    if column.percent and text.endswith("%"):
        text, scale = text[:-1].rstrip(), 100
    if not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
        raise InputError(f"{where} has the {column.quantity} {cell[:40]!r}. Give {column.wanted}.")
    return float(text) / scale
