"""results.csv: one row for each run, in the grid's order."""

import codecs
import csv
import re
from collections.abc import Iterable, Sequence
from typing import BinaryIO

from sdr_cr.campaign.grid import Grid, Point
from sdr_cr.campaign.outcome import REPLAYED, SIMULATED, Outcome
from sdr_cr.views.units import printable

NAME = "results.csv"

_FORMULA_STARTS = ("=", "+", "-", "@")
# A signed number, perhaps with a unit, is no formula.
_SIGNED_QUANTITY = re.compile(r"[-+](\d+\.?\d*|\.\d+)([eE][-+]?\d+)? ?[A-Za-z%]{0,4}", re.ASCII)
# Where the list separator is a semicolon, a spreadsheet starts a new cell after one.
_FORMULA_AFTER_SEMICOLON = re.compile(r';(?=[\s"]*[-=+@])')

Row = tuple[Point, Outcome]


def measure_names(grid: Grid) -> Sequence[str]:
    return REPLAYED if grid.captures else SIMULATED


def write_table(grid: Grid, rows: Iterable[Row], file: BinaryIO) -> None:
    names = measure_names(grid)
    writer = csv.writer(codecs.getwriter("utf-8")(file), lineterminator="\n")
    writer.writerow([*(each.key for each in grid.varied), "capture", *names, "warnings", "error"])
    for point, outcome in rows:
        writer.writerow(
            [
                *(x if _SIGNED_QUANTITY.fullmatch(x) else text_cell(x) for x in point.texts),
                text_cell(point.capture),
                *(_number_cell(outcome.measures.get(name)) for name in names),
                text_cell(" ".join(outcome.warnings)),
                text_cell(outcome.error),
            ]
        )


def one_line(text: str) -> str:
    """Escape what cannot be shown: control characters, and bytes of a name that are not UTF-8."""
    return printable(text).replace("\n", "\\n")


def text_cell(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    text = _FORMULA_AFTER_SEMICOLON.sub(";'", one_line(text))
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text


def _number_cell(value: int | float | None) -> str:
    """Nine digits are more than any run can measure, and hide a processor's own last bits."""
    if value is None:
        return ""
    return str(value) if isinstance(value, int) else f"{value:.9g}"
