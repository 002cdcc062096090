"""The report's plots, as SVG. Long runs are drawn as the range of each of a few hundred bins."""

import io
from collections.abc import Iterator
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import LinearSegmentedColormap, to_rgba
from matplotlib.figure import Figure

from sdr_cr.arrays import Real
from sdr_cr.messages import FLAGS
from sdr_cr.views.palette import AMBER, BLUE, GREEN, GREY, RED
from sdr_cr.views.report.reading import OCCUPANCIES, RunLog, Thinned

_BINS = 900
_FEW_ERRORS = 1e-4  # the bit error rate under which its axis is linear
_PALE = LinearSegmentedColormap.from_list("", ["white", GREY])  # light enough to take a tint
_COLOURS = dict(zip(OCCUPANCIES, (GREEN, RED, AMBER), strict=True))


class _Plots:
    def __init__(self, log: RunLog) -> None:
        self.log, self.time_s = log, log.columns["time_s"]
        frame_s = log.first.frame_samples / log.first.rate_hz
        self.span_s = float(self.time_s.min()), float(self.time_s.max()) + frame_s
        self.binned = log.frames > 3 * _BINS
        self.starts = np.arange(0, log.frames, -(-log.frames // _BINS) if self.binned else 1)

    def axes(self, label: str, height: float = 1.9) -> Axes:
        figure = Figure((10, height))
        axes = figure.add_axes((0.085, 0.46 / height, 0.77, 1 - 0.56 / height))
        axes.set(xlabel="Stream time (s)", ylabel=label, xlim=self.span_s)
        axes.grid(alpha=0.25)
        return axes

    def series(self, axes: Axes, values: Real, colour: str, label: str, style: str = ".") -> None:
        if np.isnan(values).all():
            return
        times_s = self.time_s[self.starts]
        if not self.binned:
            steps = {} if style == "." else {"drawstyle": "steps-post"}
            axes.plot(times_s, values, style, c=colour, label=label, ms=2.5, lw=1, **steps)  # type: ignore[arg-type]
            return
        low, high = (bound.reduceat(values, self.starts) for bound in (np.fmin, np.fmax))
        known = ~np.isnan(values)
        counts = np.add.reduceat(known, self.starts, dtype=np.float64)
        mean = np.add.reduceat(np.where(known, values, 0), self.starts) / np.where(
            counts, counts, np.nan
        )
        axes.vlines(times_s, low, high, colour, lw=0.7, alpha=0.3)
        axes.plot(times_s, mean, style, c=colour, label=label, ms=2, lw=1)

    def mesh(self, axes: Axes, times_s: Real, rows: Real, edges: Real, **style: Any) -> QuadMesh:
        ends_s = np.sort(np.append(times_s, self.span_s[1]))
        return axes.pcolormesh(ends_s, edges, rows.T, rasterized=True, **style)

    def edges_mhz(self, parts: int) -> Real:
        return np.linspace(-0.5, 0.5, parts + 1) * self.log.first.rate_hz / 1e6

    def image(
        self, axes: Axes, times_s: Real, rows: Real, edges: Real, unit: str, **style: Any
    ) -> None:
        mesh = self.mesh(axes, times_s, rows, edges, **style)
        box = axes.get_position()
        scale = axes.figure.add_axes((box.x1 + 0.012, box.y0, 0.012, box.height))
        axes.figure.colorbar(mesh, cax=scale, label=unit)
        axes.grid(False)


def _rows(series: Thinned[Any]) -> tuple[Real, Real]:
    """Return the times and items that have the first item's size."""
    kept = [k for k, item in enumerate(series.items) if len(item) == len(series.items[0])]
    return np.array(series.times_s)[kept], np.array([series.items[k] for k in kept], np.float64)


def _svg(axes: Axes) -> str:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper left", bbox_to_anchor=(1.0, 1.04), frameon=False, markerscale=2.5)
    text = io.StringIO()
    blank = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    figure = axes.figure
    assert isinstance(figure, Figure)
    figure.savefig(text, format="svg", dpi=130, metadata=blank)
    return text.getvalue()[text.getvalue().index("<svg") :]


def _waterfall(plots: _Plots) -> Iterator[tuple[str, Axes]]:
    """With sub-bands, their occupancy lies over a grey waterfall, and their power follows it."""
    log, label = plots.log, "Offset from centre (MHz)"
    split = bool(log.subbands.times_s)
    axes = plots.axes(label, 3.6 if split else 2.5)
    if log.spectra.items:
        times_s, spectra = _rows(log.spectra)
        edges_mhz, colours = plots.edges_mhz(spectra.shape[1]), _PALE if split else None
        plots.image(axes, times_s, spectra, edges_mhz, "Power (dBFS per bin)", cmap=colours)
    if not split:
        if log.spectra.items:
            yield "Waterfall", axes
        return
    times_s, (busy, unknown, power) = np.array(log.subbands.times_s), log.subbands.means()
    edges_mhz = plots.edges_mhz(busy.shape[1])
    for shares, colour in ((unknown, AMBER), (busy, RED)):
        # One frame in a long bin must still show, so the tint does not start from nothing.
        tint = LinearSegmentedColormap.from_list("", [to_rgba(colour, x) for x in (0.2, 0.6)])
        shown = np.where(shares > 0, shares, np.nan)
        plots.mesh(axes, times_s, shown, edges_mhz, cmap=tint, vmin=0, vmax=1)
    yield "Waterfall, with busy sub-bands in red and unknown ones in amber", axes
    axes = plots.axes(label, 2.5)
    plots.image(axes, times_s, power, edges_mhz, "Power (fraction of peak)", vmin=0, vmax=1)
    yield "Allowed power in each sub-band", axes


def _band(plots: _Plots, truth_s: Real | None) -> Iterator[tuple[str, Axes]]:
    log, columns = plots.log, plots.log.columns
    axes = plots.axes("Energy (dBFS)", 2.7)
    if truth_s is not None and len(truth_s):
        spans = [(start, stop - start) for start, stop in truth_s[:20_000].tolist()]
        axes.broken_barh(
            spans, (0, 1), transform=axes.get_xaxis_transform(), color=BLUE, alpha=0.12, lw=0,
            label="annotated", rasterized=len(spans) > _BINS,
        )  # fmt: skip
    for index, name in enumerate(OCCUPANCIES):
        energy = np.where(columns["occupancy"] == index, columns["energy_dbfs"], np.nan)
        plots.series(axes, energy, _COLOURS[name], name)
    plots.series(axes, columns["threshold_dbfs"], GREY, "threshold", "--")
    plots.series(axes, columns["noise_dbfs"], BLUE, "noise", "-")
    yield "Energy and occupancy", axes

    yield from _waterfall(plots)
    if log.spectra.items:
        spectra = _rows(log.spectra)[1]
        edges_mhz = plots.edges_mhz(spectra.shape[1])
        axes = plots.axes("Power (dBFS per bin)")
        axes.plot(edges_mhz[:-1], spectra.max(axis=0), c=RED, lw=1, label="highest")
        axes.plot(edges_mhz[:-1], np.median(spectra, axis=0), c=BLUE, lw=1, label="median")
        axes.set(xlabel="Offset from centre (MHz)", xlim=(edges_mhz[0], edges_mhz[-1]))
        yield "Spectrum", axes

    axes = plots.axes("Power (fraction of peak)")
    plots.series(axes, columns["power_scale"], BLUE, "allowed", "-")
    plots.series(axes, columns["onset_power_scale"], RED, "at an onset")
    axes.set_ylim(-0.05, 1.05)
    yield "Allowed power" + (" on the whole band" if log.subbands.times_s else ""), axes

    axes = plots.axes("Outage (%)")
    plots.series(axes, 100 * columns["predicted_outage"], BLUE, "predicted", "-")
    plots.series(axes, 100 * columns["delivered_outage"], GREEN, "delivered so far", "-")
    plots.series(axes, 100 * columns["outage_target"], RED, "target", "--")
    # The first few bursts can put the delivered outage far off the scale, so its end sets that.
    highest = max(columns[x].max() for x in ("predicted_outage", "outage_target"))
    axes.set_ylim(0, 150 * max(highest, log.last.delivered_outage or 0))
    yield "Primary's outage", axes


def _link(plots: _Plots) -> Iterator[tuple[str, Axes]]:
    log = plots.log
    if log.eigenvalues.items and len(log.eigenvalues.items[0]) > 1:
        times_s, values = _rows(log.eigenvalues)
        axes = plots.axes("Eigenvalue (dBFS)")
        for rank in range(values.shape[1] - 1, -1, -1):
            colour, label = {0: (RED, "largest"), 1: (BLUE, "second")}.get(rank, (GREY, "the rest"))
            axes.plot(
                times_s, values[:, rank], ".", c=colour, ms=2.5, label=label if rank < 3 else None
            )
        yield "Covariance of primary plus noise", axes
    if log.weights.items and len(log.weights.items[0]) > 1:
        times_s, pairs = _rows(log.weights)
        axes = plots.axes("Channel")
        edges = np.arange(pairs.shape[1] + 1) - 0.5
        plots.image(axes, times_s, np.linalg.norm(pairs, axis=2), edges, "Magnitude (unit norm)")
        axes.set_yticks(range(0, pairs.shape[1], 1 + pairs.shape[1] // 9))
        yield "Weights", axes
    columns = log.columns
    if len(log.known("sinr_db")) or len(log.known("measured_sinr_db")):
        axes = plots.axes("SINR (dB)")
        plots.series(axes, columns["sinr_db"], BLUE, "expected")
        plots.series(axes, columns["measured_sinr_db"], GREEN, "measured")
        yield "SINR", axes
    if len(log.known("expected_rate")):
        axes = plots.axes("Rate (bit/s/Hz)")
        plots.series(axes, columns["expected_rate"], BLUE, "")
        yield "Expected rate", axes
    if len(log.known("bit_error_rate")):
        axes = plots.axes("Bit error rate")
        plots.series(axes, columns["bit_error_rate"], GREEN, "")
        axes.set_yscale("symlog", linthresh=_FEW_ERRORS, linscale=0.5)  # many frames have none
        axes.set_ylim(-_FEW_ERRORS / 2, 1)
        yield "Bit errors in the built-in payload, with no coding", axes


def _health(plots: _Plots) -> Iterator[tuple[str, Axes]]:
    log = plots.log
    if np.any(log.columns["latency_s"] > 0):
        axes = plots.axes("Latency (ms)")
        plots.series(axes, 1e3 * log.columns["latency_s"], BLUE, "decision")
        if isinstance(budget_s := log.run and log.run.settings.get("frame.budget_s"), float):
            axes.axhline(1e3 * budget_s, c=RED, ls="--", lw=1, label="budget")
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
        yield "Decision latency", axes
    if flags := [flag for flag in log.flag_times_s if flag in FLAGS]:
        axes = plots.axes("", 0.9 + 0.22 * len(flags))
        for row, flag in enumerate(flags):
            counts, edges_s = np.histogram(log.flag_times_s[flag], _BINS, plots.span_s)
            axes.plot(edges_s[:-1][counts > 0], np.full(np.count_nonzero(counts), row), "|", c=RED)
        axes.set_yticks(range(len(flags)), flags)
        axes.yaxis.tick_right()
        axes.set_ylim(-0.6, len(flags) - 0.4)
        yield "Flags", axes


def draw(log: RunLog, truth_s: Real | None) -> list[tuple[str, str]]:
    """Return each plot's title and SVG. No text from the log goes into one."""
    plots = _Plots(log)
    with mpl.rc_context({"font.size": 9, "svg.fonttype": "none"}), np.errstate(all="ignore"):
        parts = (_band(plots, truth_s), _link(plots), _health(plots))
        return [(title, _svg(axes)) for part in parts for title, axes in part]
