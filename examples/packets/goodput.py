"""The secondary's goodput against the primary's packet loss, with liquid-dsp on both links.

pip install '.[packets]'
python examples/packets/goodput.py --frames 1000 --out goodput.png
python examples/packets/goodput.py --cable --out cable.png
python examples/packets/loss_curve.py --primary loss.csv
python examples/packets/goodput.py --loss-curve loss.csv
"""

import argparse
import json
from typing import NamedTuple

import numpy as np
from links import PAYLOAD_BYTES, Modem, Primary, Secondary
from loop import SETTINGS, Loop
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

import sdr_cr

DESIGNS = {
    "hybrid": {},
    "interweave": {"design.mode": "interweave"},
    "underlay": {"design.mode": "underlay"},
    "paper": {"design.model": "paper"},
}
# The modem has one rate. On a much stronger link more power buys it nothing, and on a much weaker
# one it decodes nothing at the busy power. Try --set secondary.snr_db=10, or 3.
LINK = {"secondary.snr_db": 6.0}
# A still bench: both signals reach two antennas through one splitter, so no beam tells them apart.
# The levels are true. The peak power destroys every packet of the primary's that it meets.
CABLE = {
    "source.channels": 2,
    "sensing.fading": "none",
    "secondary.snr_db": 25.0,
    "secondary.inr_db": 10.0,
    "secondary.correlation": 1.0,
    "primary.antennas": 1,
    "primary.snr_db": 30.0,
    "primary.inr_db": 35.0,
    "primary.activity": 0.05,  # so rare that few windows meet it
    "primary.mean_on_s": None,  # the receiver is not told of the short bursts
    "transmitter.reaction_s": None,
}
REPORT_FRAMES = 5  # the primary's receiver reports this often
FILLS = {"full": "feedback", "none": "threshold alone", "left": "loss curve alone"}


class Result(NamedTuple):
    design: str
    feedback: bool
    target: float
    primary_sent: int
    primary_loss: float
    goodput_kbit_s: float
    by_curve: bool  # the primary's link was stated by a loss curve, and not by a threshold


def stated(loss_curve, cable=False):
    """Return the settings that state the primary's link as it is."""
    packet_samples = Modem(np.random.default_rng(0)).packet_samples
    return {
        "primary.loss_curve": str(loss_curve),
        "primary.packet_s": packet_samples / SETTINGS["source.rate_hz"],
        "primary.fading": "none" if cable else "rayleigh",
    }


def measure(design, feedback, frames, seed=0, changes=None, cable=False):
    """Run one design. The same seed gives every design the same traffic and the same fades."""
    bench = SETTINGS | (CABLE if cable else LINK)
    settings = sdr_cr.load_settings(None, bench | DESIGNS[design] | (changes or {}))
    loop = Loop(settings, seed, cable)
    primary, secondary = Primary(loop, seed), Secondary(loop, seed)
    sent = lost = 0  # as last reported
    for number in range(1, frames + 1):
        secondary.before_frame()
        frame = loop.frame(primary.before_frame())
        secondary.after_frame(frame.data)
        primary.after_frame(frame.on_air)
        if feedback and number % REPORT_FRAMES == 0:
            count = {"sent": primary.sent - sent, "lost": primary.lost - lost}
            loop.receiver.update({"primary.feedback": count})
            sent, lost = primary.sent, primary.lost
    bits = 8 * PAYLOAD_BYTES * secondary.delivered
    return Result(
        design,
        feedback,
        settings.primary.outage_target,
        primary.sent,
        primary.lost / max(primary.sent, 1),
        bits / (frames * settings.frame.duration_s) / 1e3,
        settings.primary.loss_curve is not None,
    )


def plot(results, path):
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.subplots()
    styles = {name: {"color": f"C{k}", "marker": "osD^"[k]} for k, name in enumerate(DESIGNS)}
    for each in results:
        fill = "full" if each.feedback else "left" if each.by_curve else "none"
        point = 100 * each.primary_loss, each.goodput_kbit_s
        axes.plot(*point, fillstyle=fill, markersize=9, **styles[each.design])
    target = axes.axvline(100 * results[0].target, color="0.4", linestyle=":", label="target")
    keys = [Line2D([], [], linestyle="", label=name, **style) for name, style in styles.items()]
    keys += [
        Line2D([], [], linestyle="", label=name, color="0.4", marker="o", fillstyle=fill)
        for fill, name in FILLS.items()
    ]
    axes.legend(handles=[*keys, target], ncols=2, loc="lower right")
    axes.set(xlabel="Primary's packets lost, %", ylabel="Secondary's goodput, kbit/s")
    axes.set_xlim(0, 1.25 * axes.get_xlim()[1])
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    axes.grid(alpha=0.3)
    figure.savefig(path, dpi=110)


def assignment(text):
    key, _, value = text.partition("=")
    return key, json.loads(value)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--frames", type=int, default=1000, help="of 20 ms, in each run")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cable", action="store_true", help="a still bench, through one splitter")
    parser.add_argument("--loss-curve", metavar="CSV", help="adds runs that state this curve")
    parser.add_argument("--design", choices=DESIGNS, action="append", help="absent: all")
    parser.add_argument("--set", type=assignment, action="append", default=[], metavar="KEY=NUMBER")
    parser.add_argument("--out", default="goodput.png", help="the plot")
    arguments = parser.parse_args()
    if arguments.frames < 1:
        parser.error("--frames must be 1 or more")
    designs = arguments.design or DESIGNS
    runs = [(design, feedback, {}) for feedback in (True, False) for design in designs]
    if arguments.loss_curve:  # the paper's model knows only a threshold
        link = stated(arguments.loss_curve, arguments.cable)
        runs += [(design, False, link) for design in designs if design != "paper"]
    results = []
    print("design      feedback  stated by  primary's packets    lost  goodput, kbit/s")
    for design, feedback, link in runs:
        changes = link | dict(arguments.set)
        try:
            one = measure(
                design, feedback, arguments.frames, arguments.seed, changes, arguments.cable
            )
        except sdr_cr.InputError as error:
            parser.error(str(error))
        results.append(one)
        print(
            f"{design:12}{'yes' if feedback else 'no':10}{'curve' if link else 'threshold':9}"
            f"{one.primary_sent:19,}{one.primary_loss:8.2%}{one.goodput_kbit_s:17.1f}",
            flush=True,
        )
    plot(results, arguments.out)


if __name__ == "__main__":
    main()
