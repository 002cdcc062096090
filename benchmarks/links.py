"""How long a link's curve takes to make, and the true outage on two ray-traced walks."""

import time
from pathlib import Path

import sdr_cr
from benchmarks.common import verdict

WALKS = Path(__file__).parent.parent.parent / "shared" / "channels"
MOST_CURVE_S, MOST_TARGETS, FRAMES = 0.3, 1.25, 12_000
LOSS_CURVE = [[0, 1], [2, 0.5], [4, 0.02], [6, 0]]
CURVES = {
    "a cable": {"fading": "none", "antennas": 1},
    "Rician, 4 antennas": {"fading": "rician", "k_factor_db": 6},
    "all at once": {"shadowing_db": 4, "loss_curve": LOSS_CURVE, "carrier_sense_db": 10},
    "64 antennas": {"shadowing_db": 4, "antennas": 64},
}
# The walk, and the primary's antennas, SNR, INR and target. In silence, the last gives 42 %.
CASES = [
    ("room", 4, 10, 10, 0.02),
    ("room", 1, 25, 10, 0.02),
    ("corner", 4, 35, 35, 0.02),
    ("corner", 4, 10, 10, 0.45),
]


def stated(primary, others):
    return sdr_cr.load_settings(None, {f"primary.{k}": v for k, v in primary.items()} | others)


def curve(name, primary):
    started_s = time.perf_counter()
    sdr_cr.outage(stated(primary, {}), 1)
    spent_s = time.perf_counter() - started_s
    return verdict(f"The curve of {name}: {spent_s:.2f} s", spent_s < MOST_CURVE_S)


def walk(name, antennas, snr_db, inr_db, target):
    path = WALKS / f"{name}.npz"
    primary = {"antennas": antennas, "snr_db": snr_db, "inr_db": inr_db, "outage_target": target}
    air = {"simulation.channel_file": path, "source.rate_hz": 1e5, "primary.mean_on_s": 0.1}
    with_file, rayleigh = (
        sdr_cr.simulate(stated(primary | more, air), FRAMES)
        for more in ({"channel_file": path}, {})
    )
    figures = (
        f"{x['outage'][0]:.2%} at {x['rate'][0]:.2f} bit/s/Hz" for x in (with_file, rayleigh)
    )
    return verdict(
        f"{name}, {antennas} antenna(s), {snr_db} dB, target {target:.0%}: "
        + " with the file; by Rayleigh's formula ".join(figures),
        with_file["outage"][0] <= MOST_TARGETS * target,
    )


def run(folder):
    results = [curve(*each) for each in CURVES.items()]
    if not WALKS.exists():
        print(f"  {WALKS} is not there, so the walks are left out")
        return results
    return results + [walk(*case) for case in CASES]
