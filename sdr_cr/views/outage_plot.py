"""`design`'s figure: the primary's outage against the secondary's power."""

import io
import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from sdr_cr.arrays import from_db
from sdr_cr.errors import InputError
from sdr_cr.messages import Plan
from sdr_cr.outputs import replacing
from sdr_cr.theory.link import PrimaryLink
from sdr_cr.views.palette import BLUE, GREEN, GREY, RED

_FORMATS = ("png", "svg", "pdf")
_UNDER_DB, _POINTS = (
    15,
    1500,
)  # shown under the underlay power; fine enough for a step to be upright
_ERROR_DB = 3
_UNDER_TARGET = 50  # the axis ends this far under the target


def write_outage_plot(
    path: Path, link: PrimaryLink, target: float, plan: Plan, peak_dbm: float
) -> None:
    kind = path.suffix.lower().removeprefix(".")
    if kind not in _FORMATS:
        raise InputError(f"Cannot draw a figure as {path}. End the name in .png, .svg or .pdf.")
    powers_db = np.linspace(
        10 * math.log10(link.curve.power_at(target) or 1e-2) - _UNDER_DB, 0, _POINTS
    )
    figure = Figure((7.2, 4.8), dpi=130, layout="constrained")
    axes, error = figure.add_subplot(), from_db(_ERROR_DB)
    for each, style, colour, label in (
        (link.times(ours=error), "--", RED, f"the secondary {_ERROR_DB} dB louder"),
        (link.times(own=1 / error), ":", RED, f"the primary {_ERROR_DB} dB fainter"),
        (link, "-", BLUE, "as stated"),
    ):
        outages = each.curve.outage(10 ** (powers_db / 10))
        axes.plot(powers_db + peak_dbm, outages, style, c=colour, label=label)
    axes.axhline(target, c=GREY, lw=1, label="target")
    for power, style, name in ((plan.power_busy, "-.", "busy"), (plan.power_idle, "-", "idle")):
        if power > 0:
            at_dbm = peak_dbm + 10 * math.log10(power)
            axes.axvline(at_dbm, c=GREEN, ls=style, lw=1, label=f"{name} power, {at_dbm:.1f} dBm")
    axes.set(
        yscale="log", ylim=(target / _UNDER_TARGET, 1.3), xlabel="Secondary's power (dBm)",
        ylabel="Primary's outage while it meets that power (%)",
    )  # fmt: skip
    axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}"))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    figure.savefig(drawn := io.BytesIO(), format=kind)
    with replacing(path) as file:
        file.buffer.write(drawn.getvalue())
