"""The audit: time that the watch could not have seen is charged by the silence that follows it.

Let v be the share of a sender's tiles that the watch would have seen under a burst of length B, and
w the share of the next window and guard for which that sender is on. Its hidden time was

    (1 - v) (rho w B + alpha).

Until more is known rho is 1 and alpha is 0, which errs on the primary's side by up to twice for any
sender that is not locked to the frame. The idle frames in which it could be seen, the silent ones
among them, correct both. Over those N frames, let S be its time as seen, and A the sum of w B:

    rho = min(S / A, 1),    alpha = max(S - A, 0) / N.
"""

import math

from sdr_cr.jit import brief_kernel
from sdr_cr.receiver.ledger.accounts import post
from sdr_cr.receiver.ledger.records import BUSY, IDLE, Record
from sdr_cr.receiver.ledger.senders import visibility

_MEMORY_BURSTS = 32  # of time in S and A, over which rho is good to about a fifth
# Both start at this many bursts, so that a few frames cannot bring rho down. Under fading a sample
# that misleads is soon replaced, and in a still room it may rest on silent frames alone.
_STILL_PRIOR_BURSTS, _FADING_PRIOR_BURSTS = 3.0, 0.3
_TRUST_FRAMES = 6000  # over which they return there, in case the traffic has changed unseen
# Windows meet a sender that is on for a fifth of the time within this many frames, 99 times in 100.
_EVASION_FRAMES, _EVASION_RATIO = 20, 2.0


@brief_kernel
def audit(account: Record, band: Record, share: float, sure_share: float, target: float) -> float:
    """Post the sender's hidden time in the frames that are owed, and return it.

    It was on for up to `share` of the silence that followed them, and surely for `sure_share`.
    """
    seen = visibility(account.signature.channel, band.last_sight, band.still)
    if not (band.still or band.last_silent) and account.visibility_frames[band.last_call] > 0:
        # That frame's fade is gone.
        seen = account.visibility[band.last_call]
    # If a silent frame shows far more than alpha, and windows nothing, it is locked to the frame.
    evaded = band.last_silent and account.unheard_frames > _EVASION_FRAMES
    evaded &= account.burst_on_s > _EVASION_RATIO * _alpha_s(account)
    if evaded:
        account.sample_frames = account.sample_seen_s = account.sample_audited_s = 0.0
    account.unheard_frames += 1
    seen, burst_s = seen * (not account.masked), band.last_burst_s
    fair = band.last_deferral <= target and (seen == 1 if band.still else not account.masked)
    if band.last_call == IDLE and fair:
        _add_to_sample(account, seen, seen * share * burst_s, band)
    seen *= 1 - band.last_deferral  # one that waited was not there to be seen
    audited_s = account.sample_audited_s
    rho = min(account.sample_seen_s / audited_s, 1.0) if audited_s > 0 else 1.0
    alpha_s = _alpha_s(account)

    owed_s, unseen_s, outage = band.owed_s, band.owed_unseen_s, band.owed_outage
    idle_s = share * ((1 - seen) * rho * owed_s[IDLE] + seen * unseen_s[IDLE])
    if owed_s[IDLE] > 0:
        idle_s += (1 - seen) * alpha_s
    # In a still room, a signal at the watch's limit was seen in part, and that part is booked.
    booked_s = account.burst_on_s * band.still
    idle_s = max(idle_s - booked_s * (band.last_call == IDLE), 0.0)
    post(account, IDLE, idle_s, 0.0, outage[IDLE], target)
    # After a busy window the chance of being on only falls, so here w errs low, as a credit must.
    hidden_s = (1 - seen) * owed_s[BUSY] + seen * unseen_s[BUSY]
    seen_s = booked_s * (band.last_call == BUSY)
    busy_s = max(share * hidden_s - seen_s, 0.0)
    post(account, BUSY, busy_s, max(sure_share * hidden_s - seen_s, 0.0), outage[BUSY], target)
    if evaded and band.unsampled_frames > 0:
        # That frame then stands for all that were sent since the last that could have shown it.
        hidden = 1 - visibility(account.signature.channel, band.idle_sight, band.still)
        each_outage = band.unsampled_outage / band.unsampled_frames
        for _ in range(int(min(band.unsampled_frames, account.unheard_frames))):
            post(account, IDLE, hidden * alpha_s, 0.0, each_outage, target)
    return float(idle_s + busy_s)


@brief_kernel
def _alpha_s(account: Record) -> float:
    excess_s = max(account.sample_seen_s - account.sample_audited_s, 0.0)
    return float(excess_s / max(account.sample_frames, 1.0))


@brief_kernel
def _add_to_sample(account: Record, seen: float, audited_s: float, band: Record) -> None:
    burst_s = band.last_burst_s
    prior_s = (_STILL_PRIOR_BURSTS if band.still else _FADING_PRIOR_BURSTS) * burst_s
    if account.sample_audited_s == 0:
        account.sample_seen_s = account.sample_audited_s = prior_s
    new_s = max(account.burst_on_s, audited_s)
    kept = math.exp(-new_s / (_MEMORY_BURSTS * burst_s) - 1 / _TRUST_FRAMES)
    prior_s /= _TRUST_FRAMES
    account.sample_frames = kept * account.sample_frames + seen
    account.sample_seen_s = kept * account.sample_seen_s + account.burst_on_s + prior_s
    account.sample_audited_s = kept * account.sample_audited_s + audited_s + prior_s
