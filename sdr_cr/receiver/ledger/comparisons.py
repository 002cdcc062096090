"""Does a sender look the same under our burst as in our silence?

If it is rarer under the burst though the watch could see it, it defers to us. If it is there under
the burst and never in silence, it is our own leak.
"""

from sdr_cr.jit import brief_kernel
from sdr_cr.receiver.ledger.records import BUSY, IDLE, Record
from sdr_cr.receiver.ledger.senders import visibility

# Each frame adds the sender's share of the silence to a cumulative sum, less this multiple of its
# share of the burst. For one that ignores us the sum drifts down, and stays far under the limit.
_RARER, _DEFERRAL_LIMIT = 2.0, 8.0
_BACK_OFF = 0.5  # of the power, at each such verdict
_LEAST_POWER = 1e-4  # under which the next step is silence
_RECOVERY_FRAMES = 2000  # in which the power grows by two thirds, in case the sender has moved
_EXEMPT_FRAMES = 20_000  # after backing off in vain, which takes about a hundredth of that

_LEAK_EVIDENCE = 5.0  # silent frames that would have shown it, at the rate of its sightings
# A signal under this share of ours is suspected at once, and a louder one after so many sightings.
_FAINT_SHARE, _PERSISTENT_SIGHTINGS = 0.1, 8
_WIDENING = 2.0  # the watch then allows for this multiple of it


@brief_kernel
def check_deferral(band: Record, frame: Record, call: int, power: float, watched: float) -> None:
    """Compare one frame's silence with its burst, and lower `most_power` if that is due.

    A sender may defer only to the idle power, so idle frames are also summed by themselves.
    `watched` is the share of our recent bursts under which the heard sender could be seen. Only
    those can speak for it, so its silence counts against it no more.
    """
    # The secondary must be known to be there; a power that this has lowered may be too faint to.
    lowered = band.most_power < 1 and (power > 0 or band.most_power == 0)
    band.exempt_frames = max(band.exempt_frames - 1, 0)
    if band.exempt_frames or not (frame.sight.own > 0 or lowered):
        return
    band.most_power = min(band.most_power * (1 + _BACK_OFF / _RECOVERY_FRAMES), 1.0)
    evidence, due = -_RARER * frame.burst_share, False
    if frame.silence_share > 0 and visibility(frame.heard.channel, frame.sight, True) == 1:
        evidence += watched * frame.silence_share
    for k in range(IDLE if call == IDLE else 1, 2):
        band.deferral[k] = max(band.deferral[k] + evidence, 0.0)
        due |= band.deferral[k] > _DEFERRAL_LIMIT
    # It counts as measured once the sender has come back under a lower power.
    back = frame.burst_share > 0 and band.deferral[0] + band.deferral[1] == 0
    band.defers = band.most_power < 1 and (band.defers or back)
    if due:
        band.deferral[0] = band.deferral[1] = 0.0
        if band.most_power == 0:  # it keeps to the window even in silent frames
            band.most_power, band.defers, band.exempt_frames = 1.0, False, _EXEMPT_FRAMES
        else:
            lower = _BACK_OFF * min(power, band.most_power)
            band.most_power = lower * (lower > _LEAST_POWER)


@brief_kernel
def watched_share(account: Record) -> float:
    idle_s, busy_s = account.sending_s[IDLE], account.sending_s[BUSY]
    seen_s = idle_s * account.visibility[IDLE] + busy_s * account.visibility[BUSY]
    return float(seen_s / (idle_s + busy_s)) if seen_s > 0 else 0.0


@brief_kernel
def note_sighting(account: Record, frame: Record, silent: bool) -> None:
    """Take a frame in which the watch saw the sender under our burst."""
    account.foreign |= silent or (frame.stopped and frame.sight.own > 0)
    if not account.foreign and frame.sight.own > 0:
        account.sightings += 1
        account.sighting_share = account.sightings / (account.age_frames + 1)
        for k in range(2):
            account.leak[k] = max(account.leak[k], frame.step[k])


@brief_kernel
def check_leak(account: Record, silent: bool, standing: Record) -> None:
    """End a frame. Ask for silent ones while it may be our leak, and close it once it is."""
    if account.foreign or account.sightings == 0:
        return
    account.absences += silent
    account.age_frames += not silent
    along, across = account.leak[0], account.leak[1]
    if along + across > _FAINT_SHARE and account.sightings < _PERSISTENT_SIGHTINGS:
        return
    if account.absences * account.sighting_share < _LEAK_EVIDENCE:
        standing.leak_suspected |= account.present
    else:
        account.open, account.credit_s = account.inherited_s > 0, -account.inherited_s
        account.present, account.foreign = False, True
        account.on_s = account.outage_s = account.held_credit_s = 0.0
        standing.along_leak = max(standing.along_leak, _WIDENING * along)
        standing.across_leak = max(standing.across_leak, _WIDENING * across)
        standing.changed = True
