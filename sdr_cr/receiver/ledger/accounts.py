"""One sender's account: opening it, posting to it, and merging it with another.

While the sender is on at the power p, its credit changes by ``(target - F(p)) dt``, with F its
outage. A debit is posted at once. A credit is held until the frame's pilot is accounted for, since
a secondary that came at the wrong time would look like a sender, and could earn itself credit.
"""

import math

from sdr_cr.jit import brief_kernel
from sdr_cr.receiver.ledger.records import BUSY, FORFEIT, HOLD, IDLE, Record

# The traffic is a running mean over this many frames' worth of the sender's time on the air.
TRAFFIC_MEMORY_FRAMES = 200
_MOST_OFF_RATIO = 100  # of time off to time on, so that a quiet night does not outweigh the day


@brief_kernel
def open_account(account: Record) -> None:
    """Start an account in a slot. If that is taken from a sender that has gone, its debt stays."""
    account.inherited_s = max(-account.credit_s, 0.0) if account.open else 0.0
    account.credit_s = -account.inherited_s
    account.open = True
    account.present = account.foreign = False
    account.looks = account.held_credit_s = 0.0
    account.on_s = account.outage_s = account.exposure_s2 = account.burst_on_s = 0.0
    account.sightings = account.age_frames = account.sighting_share = account.absences = 0.0
    for k in range(3):
        account.airtime_s[k] = account.held_airtime_s[k] = 0.0
    for call in (IDLE, BUSY):
        account.sending_s[call] = account.leak[call] = 0.0


@brief_kernel
def note_presence(account: Record, now_s: float) -> None:
    """The sender is on. If it was gone, what was measured of its habits is void."""
    account.last_on_s = now_s
    if not account.present:
        account.present, account.masked, account.unheard_frames = True, False, math.inf
        account.sample_frames = account.sample_seen_s = account.sample_audited_s = 0.0
        for call in (IDLE, BUSY):
            account.visibility[call], account.visibility_frames[call] = 1.0, 0.0


@brief_kernel
def post(
    account: Record, met: int, on_s: float, sure_s: float, outage: float, target: float
) -> None:
    """The sender met IDLE, BUSY or NO_POWER for up to `on_s`, and surely for `sure_s`.

    Doubt counts against the secondary: a debit is for the longer time, and a credit the shorter.
    """
    if outage > target:
        account.credit_s -= (outage - target) * on_s
    else:
        account.held_credit_s += (target - outage) * sure_s
    time_s = on_s if met == IDLE or outage > target else sure_s
    account.held_airtime_s[met] += time_s
    account.on_s += time_s
    account.outage_s += outage * time_s
    if met == IDLE:
        account.exposure_s2 += time_s * time_s


@brief_kernel
def spill(account: Record, source: int, met: int, time_s: float, more_outage: float) -> None:
    """Time that was posted to `source` was part of packets that also met a more harmful power."""
    if more_outage > 0:
        account.credit_s -= more_outage * time_s
        account.outage_s += more_outage * time_s
        account.held_airtime_s[source] -= min(time_s, account.held_airtime_s[source])
        account.held_airtime_s[met] += time_s


@brief_kernel
def settle(account: Record, pilot: int, idle_s: float, busy_s: float, frame_s: float) -> bool:
    """End a frame in which we sent for these times. Return whether the traffic has changed."""
    airtime_s, held_s, sending_s = account.airtime_s, account.held_airtime_s, account.sending_s
    on_s = held_s[0] + held_s[1] + held_s[2]
    if sending_s[0] + sending_s[1] < _MOST_OFF_RATIO * (airtime_s[0] + airtime_s[1] + frame_s):
        sending_s[IDLE] += idle_s
        sending_s[BUSY] += busy_s
    if pilot == HOLD or on_s == 0:
        return False
    if pilot != FORFEIT:
        kept = math.exp(-on_s / (TRAFFIC_MEMORY_FRAMES * frame_s))
        account.credit_s += account.held_credit_s
        account.exposure_s2 *= kept
        for k in range(3):
            airtime_s[k] = kept * airtime_s[k] + held_s[k]
        for call in (IDLE, BUSY):
            sending_s[call] *= kept
    account.held_credit_s = held_s[0] = held_s[1] = held_s[2] = 0.0
    return True


@brief_kernel
def merge(minor: Record, major: Record) -> None:
    """Close `minor`, and add its balance, totals and traffic to `major`."""
    minor.open = False
    major.present |= minor.present
    major.foreign |= minor.foreign
    major.last_on_s = max(major.last_on_s, minor.last_on_s)
    major.bursts += minor.bursts
    major.looks += minor.looks
    major.credit_s += minor.credit_s
    major.inherited_s += minor.inherited_s
    major.held_credit_s += minor.held_credit_s
    major.on_s += minor.on_s
    major.outage_s += minor.outage_s
    major.exposure_s2 += minor.exposure_s2
    major.burst_on_s = max(major.burst_on_s, minor.burst_on_s)
    for k in range(3):
        major.airtime_s[k] += minor.airtime_s[k]
        major.held_airtime_s[k] += minor.held_airtime_s[k]
