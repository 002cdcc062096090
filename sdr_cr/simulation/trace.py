"""Reading `simulation.trace`: a CSV of the times at which a primary was on."""

import csv
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sdr_cr.arrays import Real
from sdr_cr.errors import InputError
from sdr_cr.text import read_text

_MOST_BYTES = 64 << 20  # some three million bursts
_LATEST_S = 1e7  # four months. Later times are clock times, and the run would wait years for them
_COLUMNS = ("start_s", "end_s")
_DELIMITERS = "\t;|, "  # the last stands for any run of spaces, as numpy.savetxt writes
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_SHEET_ERROR = re.compile(r"##+|#[^\s\d]\S*")  # as #N/A, #DIV/0! or #WERT!


class _Columns(NamedTuple):
    start: int
    end: int
    width: int


def read_trace(path: Path) -> Real:
    """Return ``(n, 2)`` start and end times in seconds, rising, with overlapping rows joined.

    The header names the columns, and may be left out if there are just those two.
    """
    lines = read_text(path, _MOST_BYTES).splitlines()
    first, delimiter, columns = _layout(lines, path)
    rows = []
    for number, line in enumerate(lines[first:], first + 1):
        cells = _cells(line, delimiter)
        if any(cells) and not _is_remark(cells):
            rows.append(_span(cells, columns, delimiter, f"Line {number} of {path}"))
    spans = np.array(sorted(row for row in rows if row[1] > row[0]))
    if not len(spans):
        raise InputError(f"{path} holds no bursts. Give one start_s,end_s row for each.")
    reach_s = np.maximum.accumulate(spans[:, 1])
    starts = np.append(True, spans[1:, 0] > reach_s[:-1])
    return np.column_stack([spans[starts, 0], reach_s[np.append(starts[1:], True)]])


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
    among_times = any(_NUMBER.match(x) or _SHEET_ERROR.fullmatch(x) for x in cells[1:])
    return cells[0].startswith("#") and not (failed and among_times)


def _layout(lines: list[str], path: Path) -> tuple[int, str, _Columns]:
    """Return the first line of data, the delimiter, and where the two columns are."""
    for index, line in enumerate(lines):
        for delimiter in _DELIMITERS:
            cells = [cell.lower().lstrip("# ") for cell in _cells(line.lstrip("#"), delimiter)]
            if all(name in cells for name in _COLUMNS):
                return (
                    index + 1,
                    delimiter,
                    _Columns(cells.index("start_s"), cells.index("end_s"), len(cells)),
                )
    data = next((x for x in lines if x.strip() and not x.lstrip().startswith("#")), "")
    delimiter = next((x for x in _DELIMITERS if x in data.strip()), ",")
    if data and not _NUMBER.match(_cells(data, delimiter)[0]):
        raise InputError(
            f"{path} starts with {data[:60]!r}, and has no columns start_s and end_s. Name them "
            "so in its header, and give the times in seconds."
        )
    return 0, delimiter, _Columns(0, 1, width=2)


def _span(cells: list[str], columns: _Columns, delimiter: str, where: str) -> tuple[float, float]:
    # More cells than columns may be decimal commas, which would be read as other times.
    if len(cells) <= max(columns.start, columns.end) or any(cells[columns.width :]):
        raise InputError(
            f"{where} has {len(cells)} cells, not {columns.width}. Give start_s and end_s on each "
            "line, with a point for decimals."
        )
    times = []
    for cell in (cells[columns.start], cells[columns.end]):
        text = cell if delimiter == "," else cell.replace(",", ".")
        if not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
            raise InputError(f"{where} has the time {cell[:40]!r}. Give seconds, as in 1.25.")
        times.append(float(text))
    if not 0 <= times[0] <= times[1] <= _LATEST_S:
        raise InputError(
            f"{where} runs from {times[0]:g} s to {times[1]:g} s. Count the times from the start "
            "of the run, and give each burst's start before its end."
        )
    return times[0], times[1]
