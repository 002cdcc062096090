"""Hybrid against the best safe constant power, on a cable and with no feedback.

    python examples/packets/loss_curve.py --primary cable.csv --cable
    python examples/packets/constant.py cable.csv

The constant is found by counting the primary's packets, and owes nothing to the loss curve.
"""

import argparse
import math

from goodput import CABLE, assignment, measure, stated
from loop import SETTINGS

import sdr_cr

# The search halves a span of our level at the primary, down to a step that its counts can tell.
SEARCH_SPAN_DB, SEARCH_STEP_DB = 20, 0.1
SEARCH_FRAMES = 100  # about 1,300 packets, whose loss places the steep curve to about that step
# Nearly always on, but with pauses, so that its symbols meet ours at either timing.
SEARCH_TRAFFIC = {"primary.activity": 0.95, "primary.mean_on_s": 0.01}
HEADROOM_DB = 15  # of the peak power over the constant, on the bench with long bursts
HALF_LOST_DB = 2.25  # the SNR at which our modem loses half its packets, from loss_curve.py
# The traffic and the reaction of goodput.py's fading air.
BURSTS = {"primary.activity": 0.3, "transmitter.reaction_s": SETTINGS["transmitter.reaction_s"]}


def at_constant(inr_db, frames, seed, changes):
    """Send in every frame, without sensing, at this level over the primary's noise."""
    levels = CABLE | changes
    attenuation_db = levels["primary.inr_db"] - inr_db
    # An attenuator makes that level the peak, and a limit far over it lets every frame have it.
    attenuated = {
        "secondary.snr_db": levels["secondary.snr_db"] - attenuation_db,
        "primary.inr_db": inr_db,
        "primary.inr_limit_db": inr_db + SEARCH_SPAN_DB,
        "primary.fading": "none",
    }
    return measure("underlay", False, frames, seed, changes | attenuated, cable=True)


def safe_inr_db(frames=SEARCH_FRAMES, seed=0):
    """Return the highest constant level at which the primary's own count keeps its target."""
    harmful_db = CABLE["primary.inr_db"]
    safe_db = harmful_db - SEARCH_SPAN_DB
    while harmful_db - safe_db > SEARCH_STEP_DB:
        tried_db = (safe_db + harmful_db) / 2
        count = at_constant(tried_db, frames, seed, SEARCH_TRAFFIC)
        if count.primary_loss <= count.target:
            safe_db = tried_db
        else:
            harmful_db = tried_db
    return safe_db


def benches(inr_db):
    """Return each bench's settings, around this safe level."""
    combining_db = 10 * math.log10(CABLE["source.channels"])
    weak = {
        "primary.inr_db": inr_db + HEADROOM_DB,
        "secondary.snr_db": HALF_LOST_DB + HEADROOM_DB - combining_db,
    }
    return {
        "short": BURSTS | {"primary.mean_on_s": 0.1},
        "long": BURSTS | {"primary.mean_on_s": 1.0} | weak,
    }


def compare(loss_curve, inr_db, bench, frames, seed=0):
    """Return the results of the constant and of hybrid, on the same traffic."""
    hybrid = measure("hybrid", False, frames, seed, stated(loss_curve, True) | bench, cable=True)
    return at_constant(inr_db, frames, seed, bench), hybrid


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("loss_curve", help="the CSV from loss_curve.py --cable --primary")
    parser.add_argument("--frames", type=int, default=2500, help="of 20 ms, in each run")
    parser.add_argument("--seed", type=int, action="append", help="absent: 0")
    parser.add_argument("--set", type=assignment, action="append", default=[], metavar="KEY=NUMBER")
    arguments = parser.parse_args()
    if arguments.frames < 1:
        parser.error("--frames must be 1 or more")
    changes = dict(arguments.set)
    try:
        sdr_cr.design(sdr_cr.load_settings(None, stated(arguments.loss_curve) | changes))
    except sdr_cr.InputError as error:
        parser.error(str(error))
    inr_db = safe_inr_db()
    print(f"The best safe constant power is {inr_db:.2f} dB over the primary's noise.")
    print("bursts  seed  power     primary's packets    lost  goodput, kbit/s")
    for name, bench in benches(inr_db).items():
        for seed in arguments.seed or [0]:
            pair = compare(arguments.loss_curve, inr_db, bench | changes, arguments.frames, seed)
            for power, one in zip(("constant", "hybrid"), pair, strict=True):
                print(
                    f"{name:6}{seed:6}  {power:8}{one.primary_sent:19,}"
                    f"{one.primary_loss:8.2%}{one.goodput_kbit_s:17.1f}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
