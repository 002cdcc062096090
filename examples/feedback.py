"""Report the primary's own packet counts to a run that was started with --control 5758.

    your_primary_receiver | python examples/feedback.py tcp://127.0.0.1:5758

It reads one line for each packet that the primary sent: "ok" if it arrived, or "lost". A packet
that was never even detected is lost too, so count from the gaps in the packets' sequence numbers.
"""

import sys
import time
from collections import Counter

import sdr_cr

# A run takes the reports to have stopped after 2 s, or four of their periods if that is longer.
PERIOD_S = 0.25


def report(endpoint, packets):
    """Send the counts since the last report. They are dropped if the run does not take them."""
    counts = {"sent": packets["ok"] + packets["lost"], "lost": packets["lost"]}
    packets.clear()
    try:
        sdr_cr.control(endpoint, {"primary.feedback": counts}, timeout_s=1)
    except sdr_cr.SdrCrError as error:
        print(error, file=sys.stderr)
    else:
        print(f"{counts['lost']} of {counts['sent']} lost", flush=True)


def main(endpoint="tcp://127.0.0.1:5758"):
    packets, due_s = Counter(), time.monotonic() + PERIOD_S
    for line in sys.stdin:
        packets[line.strip()] += 1
        if time.monotonic() >= due_s:
            report(endpoint, packets)
            due_s = time.monotonic() + PERIOD_S
    if packets:
        report(endpoint, packets)


if __name__ == "__main__":
    main(*sys.argv[1:])
