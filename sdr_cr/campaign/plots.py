"""A plot of each measure against the first varied setting, with a line for each of the rest."""

import io
import math
import os
import textwrap
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator
from numpy.typing import NDArray

from sdr_cr.arrays import Real
from sdr_cr.campaign.grid import Grid
from sdr_cr.campaign.outcome import PLOTTED
from sdr_cr.campaign.table import Row, measure_names, one_line
from sdr_cr.config.units import parse_quantity
from sdr_cr.errors import InputError
from sdr_cr.views.palette import AMBER, BLUE, GREEN, GREY, RED

_COLOURS = (BLUE, RED, GREEN, AMBER)
_STYLES = ("-", "--", ":")
_MARKERS = "os^D"  # hollow, and one to a colour, so that lines that coincide all show
_MAX_LINES = len(_COLOURS) * len(_STYLES)  # that a legend can tell apart
_MAX_TICKS = 24
_MAX_NAME_CHARACTERS = 40
_TITLE_CHARACTERS = 80  # that fit on a line
_LOG_SPAN = 30  # values that span more than this factor get a logarithmic axis
# Names are the user's text: a dollar sign in one starts no formula.
_PLAIN_TEXT: dict[Any, Any] = {
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
}


@dataclass(frozen=True)
class _Dimension:
    name: str
    texts: Sequence[str]


class Plots:
    """The table as an array, with one axis for the captures and one for each varied setting."""

    def __init__(self, grid: Grid, rows: Iterable[Row]) -> None:
        self._names = names = list(measure_names(grid))
        values = np.full((grid.size, len(names)), np.nan)
        for index, (_, outcome) in enumerate(rows):
            values[index] = [outcome.measures.get(name) for name in names]
        dimensions = [_Dimension("capture", _short_names(grid.captures) or [""])]
        dimensions += [_Dimension(each.key, each.texts) for each in grid.varied]
        sizes = [len(each.texts) for each in dimensions]
        # Along the first setting that has several values; failing that, along the captures.
        along = next((k for k in range(1, len(sizes)) if sizes[k] > 1), 0 if grid.captures else 1)
        self._x = dimensions.pop(along)
        self._others = [each for each in dimensions if len(each.texts) > 1]
        self._fixed = [each for each in dimensions if len(each.texts) == 1 and each.texts[0]]
        by_line = np.moveaxis(values.reshape(*sizes, -1), along, -2)
        self._values = by_line.reshape(-1, sizes[along], len(names))  # (lines, points, measures)

    def has(self, measure: str) -> bool:
        return measure in self._names and bool(np.isfinite(self._column(measure)).any())

    def png(self, measure: str) -> bytes:
        file = io.BytesIO()
        with rc_context(_PLAIN_TEXT), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of letters that the font lacks
            self.figure(measure).savefig(file, format="png", metadata={"Software": None})
        return file.getvalue()

    @rc_context(_PLAIN_TEXT)
    def figure(self, measure: str) -> Figure:
        figure = Figure((7.2, 5.2), dpi=130, layout="constrained")
        axes = figure.add_subplot()
        x, joined = self._lay_out_x(axes)
        order = np.argsort(x)[: np.count_nonzero(np.isfinite(x))]
        if len(self._values) <= _MAX_LINES:
            legend = self._draw_lines(axes, measure, x, order, joined)
        else:
            legend = self._draw_crowd(axes, x[order], self._column(measure)[:, order], joined)
        if measure.endswith("outage"):
            legend += self._draw_target(axes, x[order], self._column("outage_target")[:, order])
        axes.update_datalim([(x[order[0]], 0.0)])  # so that small differences look small
        axes.autoscale_view()
        axes.grid(alpha=0.3)
        axes.set(xlabel=self._x.name, ylabel=PLOTTED[measure])
        title = ", ".join(_label(x.name, x.texts[0]) for x in self._fixed)
        # Matplotlib's own wrapping measures text as a formula, whatever it is told.
        axes.set_title(textwrap.fill(title, _TITLE_CHARACTERS), size=9)
        if legend:
            handles, labels = zip(*legend, strict=True)
            columns = 2 if max(map(len, labels)) <= _MAX_NAME_CHARACTERS else 1
            # Labels are set afterwards, since a legend drops one that starts with an underscore.
            box = figure.legend(
                handles, ["-"] * len(labels), loc="outside lower center", ncols=columns,
                frameon=False, fontsize=8,
            )  # fmt: skip
            for text, label in zip(box.get_texts(), labels, strict=True):
                text.set_text(label)
        return figure

    def _column(self, measure: str) -> Real:
        """Return one measure as (lines, points)."""
        return self._values[:, :, self._names.index(measure)]

    def _lay_out_x(self, axes: Axes) -> tuple[Real, bool]:
        """Return each value's place, and whether they are numbers, which a line may join."""
        texts = self._x.texts
        numbers = np.array([_number(text, self._x.name) for text in texts])
        ran = np.isfinite(self._column("frames")).any(axis=0)
        if self._x.name != "capture" and np.isfinite(numbers[ran]).all():
            low, high = numbers[ran].min(), numbers[ran].max()
            if low > 0 and high > _LOG_SPAN * low and not _is_linear(self._x.name, numbers[ran]):
                axes.set_xscale("log")
                axes.xaxis.set_major_formatter("{x:g}")
                if high < _LOG_SPAN**2 * low:  # too few decades to label those alone
                    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
                axes.xaxis.set_minor_formatter("")
            return np.where(ran, numbers, np.nan), True
        shown = range(0, len(texts), math.ceil(len(texts) / _MAX_TICKS))
        labels = [_shortened(texts[k]) for k in shown]
        slanted = sum(map(len, labels)) > _MAX_NAME_CHARACTERS
        tilt: dict[str, Any] = {"rotation": 40, "ha": "right", "size": 8} if slanted else {}
        axes.set_xticks(shown, labels, parse_math=False, **tilt)
        axes.set_xlim(-0.5, len(texts) - 0.5)
        return np.arange(len(texts), dtype=np.float64), False

    def _draw_lines(
        self, axes: Axes, measure: str, x: Real, order: NDArray[np.intp], joined: bool
    ) -> list[tuple[Line2D, str]]:
        legend, lines = [], len(self._values)
        places = np.ndindex(*(len(each.texts) for each in self._others))
        # Where there are few, the last setting's values each keep one colour.
        period = len(self._others[-1].texts) if self._others else 1
        if period > len(_COLOURS) or lines > period * len(_STYLES):
            period = len(_COLOURS)
        for line, place in enumerate(places):
            y = self._column(measure)[line, order]
            if not np.isfinite(y).any():
                continue
            colour, marker = _COLOURS[line % period], _MARKERS[line % period]
            style = _STYLES[line // period] if joined else ""
            at = x[order] + (0 if joined else 0.4 * ((line + 0.5) / lines - 0.5))
            [handle] = axes.plot(at, y, c=colour, marker=marker, mfc="none", ls=style)
            if f"{measure}_low" in self._names:
                low, high = (self._column(measure + end)[line, order] for end in ("_low", "_high"))
                axes.vlines(at, low, high, color=colour, lw=1, alpha=0.6)
            pairs = zip(self._others, place, strict=True)
            if label := ", ".join(_label(each.name, each.texts[k]) for each, k in pairs):
                legend.append((handle, label))
        return legend

    def _draw_crowd(self, axes: Axes, x: Real, y: Real, joined: bool) -> list[tuple[Line2D, str]]:
        """Too many lines to name are drawn in grey, under their median."""
        every_x = np.broadcast_to(x, y.shape)
        if joined:
            paths = list(np.stack([every_x, y], axis=-1))
            axes.add_collection(LineCollection(paths, color=GREY, lw=0.5, alpha=0.25))
        [dots] = axes.plot(every_x.ravel(), y.ravel(), ".", c=GREY, ms=3, alpha=0.4)
        [median] = axes.plot(x, np.nanmedian(y, axis=0), "o-" if joined else "o", c=BLUE, ms=4)
        names = " and ".join(each.name for each in self._others)
        return [(dots, f"each {names}"), (median, "their median")]

    def _draw_target(self, axes: Axes, x: Real, targets: Real) -> list[tuple[Line2D, str]]:
        """Draw the outage target, if all lines have the same."""
        low, high = np.nanmin(targets, axis=0), np.nanmax(targets, axis=0)
        if not np.array_equal(low, high, equal_nan=True):
            return []
        if np.nanmin(low) == np.nanmax(low):
            return [(axes.axhline(np.nanmin(low), c="black", ls="-.", lw=1), "target")]
        return [(axes.plot(x, low, c="black", ls="-.", lw=1)[0], "target")]


def _number(text: str, key: str) -> float:
    try:
        return parse_quantity(text, key)
    except InputError:
        return math.nan


def _is_linear(key: str, numbers: Real) -> bool:
    """Whether the values are evenly spaced, or are logarithms already."""
    steps = np.diff(np.sort(numbers))
    return key.endswith(("_db", "_dbm", "_dbfs")) or bool(np.allclose(steps, steps[0]))


def _short_names(captures: Sequence[str]) -> list[str]:
    """Drop the folders, or else as much of them as all the names share."""
    names = [os.path.basename(name) for name in captures]
    if all(names) and len(set(names)) == len(names):
        return names
    start = os.path.commonprefix(list(captures)).rfind("/") + 1  # noqa: RUF071
    return [name[start:] for name in captures]


def _shortened(text: str) -> str:
    text, half = one_line(text), _MAX_NAME_CHARACTERS // 2
    return text if len(text) <= _MAX_NAME_CHARACTERS else f"{text[: half - 3]}...{text[-half:]}"


def _label(name: str, text: str) -> str:
    return _shortened(text) if name == "capture" else f"{name} = {_shortened(text)}"
