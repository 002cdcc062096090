"""`design`'s figure: the primary's outage against the secondary's power."""

import io
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from sdr_cr.arrays import Real, from_db
from sdr_cr.errors import InputError
from sdr_cr.messages import Plan
from sdr_cr.views.palette import BLUE, GREEN, GREY, RED

# F at these powers, given the factors on the primary's own level and on the secondary's.
Outage = Callable[[float, float, Real], Real]

_FORMATS = ("png", "svg", "pdf")
_UNDER_DB, _WITHOUT_A_PLAN = 15, 1e-2  # the axis starts so far under the plan's power, or this
_POINTS = 1500  # enough for a step to be upright
_ERROR_DB = 3
_UNDER_TARGET = 50  # the axis ends this far under the target


def outage_plot(path: Path, outage: Outage, target: float, plan: Plan, peak_dbm: float) -> bytes:
    """Return the figure, in the format that the name of `path` asks for."""
    kind = path.suffix.lower().removeprefix(".")
    if kind not in _FORMATS:
        raise InputError(f"Cannot draw a figure as {path}. End the name in .png, .svg or .pdf.")
    lowest = plan.power_busy or plan.power_idle or _WITHOUT_A_PLAN
    powers_db = np.linspace(10 * math.log10(lowest) - _UNDER_DB, 0, _POINTS)
    figure = Figure((7.2, 4.8), dpi=130, layout="constrained")
    axes, error = figure.add_subplot(), from_db(_ERROR_DB)
    for (own, ours), style, colour, label in (
        ((1, error), "--", RED, f"the secondary {_ERROR_DB} dB louder"),
        ((1 / error, 1), ":", RED, f"the primary {_ERROR_DB} dB fainter"),
        ((1, 1), "-", BLUE, "as stated"),
    ):
        outages = outage(own, ours, 10 ** (powers_db / 10))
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
    return drawn.getvalue()
