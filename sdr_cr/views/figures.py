"""Drawing `evaluate`'s figures from their columns."""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from sdr_cr.arrays import Real
from sdr_cr.views.palette import BLUE, GREEN, GREY, RED

Columns = Mapping[str, Real]

_MODES = {"hybrid": BLUE, "interweave": RED, "underlay": GREEN}
_BURST_DESIGNS = {
    "paper": (RED, "-", "the paper's design"),
    "exact": (BLUE, "-", "sdr-cr"),
    "exact_cut": (GREEN, "--", "sdr-cr, if the transmitter obeys onsets"),
    "underlay": (GREY, "-.", "underlay, which never senses"),
}
_RATE = "Secondary's mean rate (bit/s/Hz)"


def _percent_axis(axes: Axes, which: str, ticks: tuple[float, ...]) -> None:
    axes.set(**{f"{which}scale": "log", f"{which}ticks": ticks})
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}"))
    axis.set_minor_formatter(NullFormatter())


def _by_target(axes: Axes) -> None:
    _percent_axis(axes, "x", (0.01, 0.02, 0.05, 0.1, 0.2, 0.35))
    axes.set_xlabel("Primary's outage target (%)")


def _pairs(axes: Axes, x: Real, columns: Columns, paper: str) -> None:
    for model, style, label in (("exact", "-", "exact"), ("paper_claimed", "--", paper)):
        for mode, colour in _MODES.items():
            if f"{model}_{mode}" in columns:
                axes.plot(x, columns[f"{model}_{mode}"], style, c=colour, label=f"{mode}, {label}")


def _approximation(axes: Axes, x: Real, columns: Columns) -> None:
    for rho, colour in (("0.2", BLUE), ("0.5", RED)):
        drawn = columns[f"monte_carlo_rho_{rho}"]
        axes.plot(x, columns[f"exact_rho_{rho}"], c=colour, label=f"exact, correlation {rho}")
        axes.plot(x, columns[f"paper_F_rho_{rho}"], "--", c=colour, label="the paper's F")
        axes.plot(x, drawn, "o", c=colour, mfc="none", label="2,500 channel draws")
    _percent_axis(axes, "y", (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1))
    axes.set(
        title="How well F approximates the outage at peak power",
        xlabel="Primary's SINR threshold (dB)",
        ylabel="Primary's outage (%)",
    )


def _rate_by_target(activity: int) -> Callable[[Axes, Real, Columns], None]:
    def draw(axes: Axes, x: Real, columns: Columns) -> None:
        _pairs(axes, x, columns, "paper's claim")
        _by_target(axes)
        axes.set(title=f"Rate with the primary on {activity} % of the time", ylabel=_RATE)

    return draw


def _rate_by_activity(axes: Axes, x: Real, columns: Columns) -> None:
    _pairs(axes, 100 * x, columns, "paper's claim")
    axes.set(title="Rate at a fixed outage target", xlabel="Primary's activity (%)", ylabel=_RATE)


def _power(axes: Axes, x: Real, columns: Columns) -> None:
    _pairs(axes, x, columns, "paper")
    _by_target(axes)
    axes.set(
        title="Power on a busy band, with the primary on 30 % of the time",
        ylabel="Secondary's power (fraction of peak)",
        ylim=(0, 1.04),
    )


def _delivered(axes: Axes, x: Real, columns: Columns) -> None:
    axes.fill_between([0.008, 0.45], [0.008, 0.45], 0.45, color=RED, alpha=0.07, lw=0)
    axes.text(0.0088, 0.35, "over the target", color=RED)
    axes.plot(x, columns["paper_delivered_hybrid"], c=RED, label="paper, hybrid")
    axes.plot(x, columns["paper_delivered_interweave"], "--", c=RED, label="paper, interweave")
    axes.plot(x, columns["paper_delivered_underlay"], ":", c=RED, label="paper, underlay")
    axes.plot(x, columns["exact_hybrid"], c=BLUE, label="exact, hybrid")
    for model, colour in (("paper", RED), ("exact", BLUE)):
        mean, low, high = (columns[f"{model}_measured{end}"] for end in ("", "_low", "_high"))
        axes.errorbar(
            x, mean, np.abs([mean - low, high - mean]), fmt="o", c=colour, ms=4, capsize=3,
            label=f"{model}, hybrid, in closed loop",
        )  # fmt: skip
    _by_target(axes)
    _percent_axis(axes, "y", (0.01, 0.02, 0.05, 0.1, 0.2, 0.35))
    axes.set(
        title="The outage that each design really delivers",
        ylabel="Primary's true outage (%)",
        xlim=(0.008, 0.45),
        ylim=(0.006, 0.45),
    )


def _roc(axes: Axes, x: Real, columns: Columns) -> None:
    for name, colour in (("energy", BLUE), ("eigenvalue", RED)):
        known, wandering = (100 * columns[f"{name}_{k}_noise"] for k in ("known", "wandering"))
        axes.plot(x, 100 * columns[f"{name}_model"], c=colour, label=f"{name}, planner's model")
        axes.plot(x, known, "o", c=colour, mfc="none", label="measured, noise known")
        axes.plot(x, wandering, "x:", c=colour, label="measured, noise within \u00b11 dB")
    _percent_axis(axes, "x", (0.002, 0.01, 0.03, 0.1, 0.3, 1))
    axes.set(
        title="Detectors: 4 antennas, 256 samples, Rayleigh fading at -8 dB SNR",
        xlabel="False alarm (%)",
        ylabel="Detection (%)",
    )


def _by_burst(name: str, title: str, label: str) -> Callable[[Axes, Real, Columns], None]:
    def draw(axes: Axes, x: Real, columns: Columns) -> None:
        scale, x = 100 if name == "outage" else 1, 1e3 * x
        for design, (colour, style, text) in _BURST_DESIGNS.items():
            legend = text if name == "outage" else None
            axes.plot(x, scale * columns[f"{design}_{name}"], style, c=colour, label=legend)
            if (key := f"{design}_{name}_measured") in columns:
                mean, low, high = (scale * columns[key + end] for end in ("", "_low", "_high"))
                errors = np.abs([mean - low, high - mean])
                axes.errorbar(x, mean, errors, fmt="o", c=colour, ms=4, capsize=3)
        if name == "outage":
            axes.plot([], [], "o", c="k", ms=4, label="measured in closed loop")
            axes.plot(x, 100 * columns["outage_target"], "k:", lw=1, label="the target")
        axes.set(title=title, xscale="log", xlabel="Mean length of a burst (ms)", ylabel=label)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set_ylim(bottom=0)

    return draw


# Each figure's panels, from left to right.
_FIGURES: dict[str, list[Callable[[Axes, Real, Columns], None]]] = {
    "1_outage_approximation": [_approximation],
    "2_rate_by_target_low_activity": [_rate_by_target(30)],
    "3_rate_by_target_high_activity": [_rate_by_target(70)],
    "4_rate_by_activity": [_rate_by_activity],
    "5_power_by_target": [_power],
    "6_delivered_outage": [_delivered],
    "7_detector_roc": [_roc],
    "8_burst_length": [
        _by_burst("outage", "What the primary suffers", "Primary's true outage (%)"),
        _by_burst("rate", "What the secondary gets", _RATE),
    ],
}
NAMES = tuple(_FIGURES)
SIGNATURES = (
    b"\x89PNG", b"sinr_threshold_db,", b"outage_target,", b"activity,", b"false_alarm,",
    b"mean_on_s,",
)  # fmt: skip


def write_figure(folder: Path, name: str, columns: Columns) -> None:
    """Write ``name.png``, and its numbers as ``name.csv``."""
    figure = Figure((7.2, 4.8), dpi=130, layout="constrained")
    for place, draw in enumerate(_FIGURES[name], 1):
        axes = figure.add_subplot(1, len(_FIGURES[name]), place)
        draw(axes, next(iter(columns.values())), columns)
        axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    figure.savefig(folder / f"{name}.png", metadata={"Software": None})
    rows = np.column_stack(list(columns.values()))
    lines = (",".join("" if np.isnan(x) else f"{x:.6g}" for x in row) for row in rows)
    (folder / f"{name}.csv").write_text("\n".join([",".join(columns), *lines, ""]))
