"""Outage and rate against bursty primaries, beside the best that fixed powers could do."""

import json
import subprocess
from pathlib import Path

from benchmarks.common import COMMAND, sets, verdict

TRACE = Path(__file__).parent.parent.parent / "shared" / "traces" / "library-wifi.csv"
FRAMES = 10_000
CUT = {"transmitter.reaction_s": 0.001}
TARGET, LEAST_SHARE = 0.02, 0.92
# The rate of the best fixed pair of powers with perfect sensing and known channels, in bit/s/Hz:
# with no cut, and with a cut in 1 ms.
CEILINGS = {
    ("primary.mean_on_s", 0.001): (2.49, 2.49),
    ("primary.mean_on_s", 0.005): (2.49, 2.66),
    ("primary.mean_on_s", 0.02): (2.64, 3.45),
    ("primary.mean_on_s", 0.1): (3.24, 3.75),
    ("primary.mean_on_s", 1.0): (3.86, 3.87),
    ("simulation.trace", TRACE): (2.41, 2.52),
}
# With bursts of 20 ms and a cut in 1 ms, by antennas: the same ceiling, and the share to reach.
FEW_ANTENNAS = {2: (2.46, 0.88), 1: (1.62, 0.73)}


def measure(name, values, ceiling, least_share):
    values = {"source.rate_hz": 1e6} | values
    command = [COMMAND, "simulate", "--json", "--frames", str(FRAMES), *sets(values)]
    found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    low, high = found["intervals"]["outage"]
    return verdict(
        f"{name}: outage {found['outage']:.2%} ({low:.2%} to {high:.2%}), "
        f"rate {found['rate']:.3f}, {found['rate'] / ceiling:.1%} of the ceiling",
        low <= TARGET and found["rate"] >= least_share * ceiling,
    )


def run(folder):
    print(f"Bursty primaries at 1 MS/s, with 4 antennas unless stated, {FRAMES:,} frames each")
    results = []
    for (key, value), ceilings in CEILINGS.items():
        if value == TRACE and not TRACE.exists():
            print(f"  {TRACE} is not there, so the real trace is left out")
            continue
        for cut, ceiling in zip(({}, CUT), ceilings, strict=True):
            name = f"{getattr(value, 'name', value)}, {'cut' if cut else 'no cut'}"
            results.append(measure(name, {key: value} | cut, ceiling, LEAST_SHARE))
    for antennas, wanted in FEW_ANTENNAS.items():
        values = CUT | {"primary.mean_on_s": 0.02, "source.channels": antennas}
        results.append(measure(f"0.02, cut, {antennas} antenna(s)", values, *wanted))
    return results
