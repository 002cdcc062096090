"""Plans and measurements as text tables."""

import math
from collections.abc import Mapping, Sequence

from sdr_cr.messages import Plan
from sdr_cr.views.summary import Rows
from sdr_cr.views.units import duration, percent

# A mean and its confidence interval, by measure.
Measured = Mapping[str, tuple[float, float, float] | None]

_MEASURES = {
    "detection": "detection",
    "false_alarm": "false alarm",
    "outage": "primary outage",
    "rate": "rate, bit/s/Hz",
}


def _show(measure: str, value: float) -> str:
    if measure == "rate":
        return f"{value:.3f}"
    return f"{100 * value:.2f} %" if measure == "detection" else percent(value)


def _table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(len(row[k]) for row in rows) + 3 for k in range(len(rows[0]))]
    return "\n".join("".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def design_text(
    title: str, plan: Plan, claimed: Plan | None, rate_hz: float, peak_dbm: float, unit: str
) -> str:
    """`unit` is the threshold's. With `claimed`, the paper's figures stand beside the true ones."""

    def power(scale: float) -> str:
        return (
            f"{scale:.4g} of peak ({peak_dbm + 10 * math.log10(scale):.1f} dBm)" if scale else "0"
        )

    rationed = f" in {percent(plan.peak_share)} of idle frames, and else as if busy"
    choices = [("sensing", "none"), ("power", power(plan.power_busy))]
    if plan.threshold is not None:
        choices = [
            (
                "sensing",
                f"{plan.sensing_samples:,} samples ({duration(plan.sensing_samples / rate_hz)})",
            ),
            ("threshold", f"{plan.threshold:.4f} times {unit}"),
            ("power if idle", power(plan.power_idle) + rationed * (plan.peak_share < 1)),
            ("power if busy", power(plan.power_busy)),
        ]
    plans = [claimed, plan] if claimed else [plan]
    figures = [
        [name, *(_show(measure, getattr(each, measure)) for each in plans)]
        for measure, name in _MEASURES.items()
        if plan.threshold is not None or measure in ("outage", "rate")
    ]
    heading = [["", "the paper claims", "it delivers"]] if claimed else []
    return f"{title}\n\n{_table(choices)}\n\n{_table(heading + figures)}"


def wrong_levels_text(wrong: Sequence[tuple[float, float, float]]) -> str:
    """Each is an error in dB, and the outage with the secondary louder or the primary fainter."""
    rows = [[f"{error_db:g} dB", *map(percent, outages)] for error_db, *outages in wrong]
    title = "If a level at the primary's receiver is wrong, these powers give this outage:"
    return f"{title}\n\n{_table([['error', 'secondary louder', 'primary fainter'], *rows])}"


def bursts_text(
    costs: Sequence[tuple[float, float, float, float]], reaction_s: float, guarded: bool
) -> str:
    """Each cost is a mean burst length, the outage without the ledger, and two rates with it."""
    if not guarded:
        rows = [[duration(mean_on_s), percent(outage)] for mean_on_s, outage, _, _ in costs]
        title = "If the primary comes on in mid-frame, the paper's powers give this outage:"
        return f"{title}\n\n{_table([['mean burst', 'outage'], *rows])}"
    rows = [["mean burst", "rate", f"rate, cut in {duration(reaction_s)}", "outage if unguarded"]]
    for mean_on_s, outage, rate, rate_with_cut in costs:
        rows.append([duration(mean_on_s), f"{rate:.2f}", f"{rate_with_cut:.2f}", percent(outage)])
    title = "If the primary comes on in mid-frame, holding the target costs rate, in bit/s/Hz:"
    return f"{title}\n\n{_table(rows)}"


def simulation_text(title: str, measured: Measured, plan: Plan, claimed: Plan | None) -> str:
    rows = [["", "measured", "95 % interval", "predicted", "the paper claims" if claimed else ""]]
    for measure, name in _MEASURES.items():
        mean, low, high = (
            (_show(measure, x) for x in found) if (found := measured[measure]) else "---"
        )
        told = [_show(measure, getattr(each, measure)) if each else "" for each in (plan, claimed)]
        rows.append([name, mean, f"{low} to {high}" if found else "-", *told])
    return f"{title}\n\n{_table(rows)}"


def primaries_text(measured: Measured) -> str:
    """What each of several primaries met, and what carrier sense cost. It may be empty."""
    shown = {
        name: f"{found[0]:.2%}".replace("%", " %") if found else "-"
        for name, found in measured.items()
    }
    lines = []
    if outages := ", ".join(text for name, text in shown.items() if name.startswith("outage_")):
        lines.append(f"The outage above is the highest of the primaries' own: {outages}.")
    for name, text in shown.items():
        if name.startswith("held_up_" if outages else "held_up"):
            whose = f"primary {name.removeprefix('held_up_')}" if outages else "the primary"
            lines.append(f"Packets of {whose} that the secondary held up: {text}.")
    return "\n".join(lines)


def measured_rows(measured: Measured) -> Rows:
    """The simulator's truth, for a closing summary."""
    outage, rate = measured["outage"], measured["rate"]
    if outage is None or rate is None:
        return []
    interval = f"95 % interval {100 * outage[1]:.2g} to {100 * outage[2]:.2g}"
    return [("truth", f"outage {percent(outage[0])} ({interval}), rate {rate[0]:.2f} bit/s/Hz")]
