"""The step that books a frame: whose time it was, what it cost, and what the next may get."""

import math

from sdr_cr.jit import brief_kernel
from sdr_cr.receiver.ledger.accounts import merge, note_presence, open_account, post, settle, spill
from sdr_cr.receiver.ledger.audit import audit
from sdr_cr.receiver.ledger.comparisons import (
    check_deferral,
    check_leak,
    note_sighting,
    watched_share,
)
from sdr_cr.receiver.ledger.records import (
    BLIND_VISIBILITY,
    BUSY,
    GONE_FRAMES,
    GONE_S,
    GRANTED,
    IDLE,
    LOWERED,
    NO_POWER,
    NOBODY,
    SENDERS,
    SILENCE,
    Record,
    Records,
)
from sdr_cr.receiver.ledger.senders import (
    alike,
    distance,
    follow_room,
    identify,
    join_burst,
    kind,
    learn,
    shows,
    visibility,
)

_STILL_MEMORY_FRAMES, _FADING_MEMORY_FRAMES = 2, 64  # of a visibility
_LEAK_MEMORY_FRAMES = 5000  # over which the watch regains what it gave up for our own leak
_MOST_OWED_FRAMES = 64  # a window says nothing of a burst that is older
_MOST_MISS = 0.5  # with more, the busy frames are too few to stand for the missed ones
# An account's mean outage counts once it rests on this share of the busiest one's time, or on this
# many frames' worth. Before that it may be a burst's edge, or one exposure.
_SELDOM_SHARE, _SELDOM_FRAMES = 0.1, 25
_KNOWN_FRAMES = 3  # of time on the air, which one fade or one edge of a burst does not give


@brief_kernel
def book(
    frames: Records,
    grants: Records,
    bands: Records,
    accounts: Records,
    history: Records,
    standings: Records,
) -> float:
    """Book a frame that has ended, and return the worst sender's outage so far; NaN if none.

    `accounts` is ``(bands, SENDERS)``, `history` is ``(bands, frames)``, and the rest ``(bands,)``.
    """
    busiest_s = 0.0
    for b in range(len(bands)):
        frame, grant, band, own = frames[b], grants[b], bands[b], accounts[b]
        _note_sight(frame, grant, band)
        heard = _take_silence(frame, grant, band, own)
        if grant.judged:
            _audit_owed(frame, grant, band, own, heard, history[b])
        _take_burst(frame, grant, band, own, heard)
        watched = 0.0 if heard == NOBODY else watched_share(own[heard])
        check_deferral(band, frame, grant.call, grant.power[GRANTED], watched)
        _carry_forward(frame, grant, band, history[b])
        _close_frame(frame, grant, band, own, standings[b])
        _sum_up(band, own, standings[b])
        for k in range(SENDERS):
            busiest_s = max(busiest_s, own[k].on_s * own[k].open)
    worst = -1.0
    for b in range(len(bands)):
        least_s = min(_SELDOM_SHARE * busiest_s, _SELDOM_FRAMES * bands[b].frame_s)
        for k in range(SENDERS):
            account = accounts[b, k]
            if account.open and account.on_s > least_s:
                worst = max(worst, account.outage_s / account.on_s)
    return worst if worst >= 0 else math.nan


@brief_kernel
def _is_silent(frame: Record, grant: Record) -> bool:
    return bool(grant.power[GRANTED] == 0 and frame.sight.own == 0)


@brief_kernel
def _memory_frames(band: Record) -> int:
    return _STILL_MEMORY_FRAMES if band.still else _FADING_MEMORY_FRAMES


@brief_kernel
def _note_sight(frame: Record, grant: Record, band: Record) -> None:
    """Follow our own channel, and whether it could hide a sender at the stated level."""
    sight, power = frame.sight, grant.power[GRANTED]
    if sight.own == 0 or power == 0:
        return
    if grant.power[LOWERED] == power or frame.on_s[SILENCE] == 0:  # so the pilot was not cut
        follow_room(band, sight, power)
    if grant.call == IDLE:
        # In a still room it may come from our own direction, and stay there.
        level = band.stated_level
        along = level if band.still or band.steady_direction else level / band.antennas
        band.idle_frames = min(band.idle_frames + 1, _memory_frames(band))
        seen = shows(along, level - along, sight, band.still)
        band.stated_visibility += (seen - band.stated_visibility) / band.idle_frames


@brief_kernel
def _account_for(look: Record, grant: Record, band: Record, accounts: Records) -> tuple[int, int]:
    k, candidates = identify(look, band, accounts)
    if not candidates:
        candidates = 1 << k
        open_account(accounts[k])
    learn(look, band, accounts, k)
    note_presence(accounts[k], grant.end_s)
    return k, candidates


@brief_kernel
def _take_silence(frame: Record, grant: Record, band: Record, accounts: Records) -> int:
    """Book the window and the guard, and return the account of who was on in them."""
    heard = NOBODY
    if frame.silence_share > 0:
        join_burst(frame.heard, band)
        heard, _ = _account_for(frame.heard, grant, band, accounts)
        accounts[heard].foreign, accounts[heard].unheard_frames = True, 0.0
        on_s, sure_s = frame.on_s[SILENCE], frame.sure_s[SILENCE]
        post(accounts[heard], NO_POWER, on_s, sure_s, grant.outage[SILENCE], grant.target)
        _spill_over_silence(frame, grant, band, accounts[heard])
    if frame.sure_share < 1:
        band.burst_looks = 0.0
    return heard


@brief_kernel
def _spill_over_silence(frame: Record, grant: Record, band: Record, account: Record) -> None:
    """Charge the packets that lie across the edge of a burst for their time outside it.

    That is half of their length on average, and more if they can only have begun in the burst.
    """
    high, high_met = band.last_end_outage, band.last_end_met
    low, low_met = grant.outage[GRANTED], grant.call
    half_s = outside_s = grant.packet_s / 2
    if low > high:
        high, high_met, low, low_met = low, low_met, high, high_met
    elif high_met == IDLE:
        outside_s = max(half_s, grant.packet_s - band.last_burst_s / 2)
    silence_s, share, silent = frame.length_s[SILENCE], frame.silence_share, grant.outage[SILENCE]
    left_s = silence_s - outside_s
    spill(account, NO_POWER, high_met, share * min(outside_s, silence_s), high - silent)
    spill(account, NO_POWER, low_met, share * min(max(left_s, 0.0), half_s), low - silent)
    spill(account, low_met, high_met, share * max(-left_s, 0.0), high - low)


@brief_kernel
def _audit_owed(
    frame: Record, grant: Record, band: Record, accounts: Records, heard: int, history: Records
) -> None:
    for k in range(SENDERS):
        if accounts[k].open and accounts[k].present and band.last_burst_s > 0:
            share, sure_share = (k == heard) * frame.silence_share, (k == heard) * frame.sure_share
            hidden_s = audit(accounts[k], band, share, sure_share, grant.target)
            history[(band.frames - 1) % len(history)].on_s[GRANTED] += hidden_s
    for call in (IDLE, BUSY):
        band.owed_s[call] = band.owed_unseen_s[call] = 0.0
    if band.last_silent:
        band.unsampled_frames = band.unsampled_outage = 0.0


@brief_kernel
def _take_burst(frame: Record, grant: Record, band: Record, accounts: Records, heard: int) -> None:
    """Book what the watch saw under the burst. A debit goes to every sender that it may be."""
    on_s, seen, candidates = frame.on_s[GRANTED] + frame.on_s[LOWERED], NOBODY, 0
    silent = _is_silent(frame, grant)
    if on_s > 0 and (frame.seen.level > 0 or heard != NOBODY):
        look = frame.seen
        look.fades = band.diversity if look.in_silence else max(band.diversity - 1, 1.0)
        if heard != NOBODY and (
            look.level == 0 or distance(frame.heard, look, band.still, True) <= 1
        ):
            seen, candidates = heard, 1 << heard
        else:
            seen, candidates = _account_for(look, grant, band, accounts)
        note_sighting(accounts[seen], frame, silent)
    for k in range(SENDERS):
        account = accounts[k]
        if not account.open:
            continue
        may_be = candidates >> k & 1
        account.burst_on_s = on_s * (k == seen)
        account.masked = seen != NOBODY and accounts[seen].signature.level > account.signature.level
        for part in (GRANTED, LOWERED):
            outage = grant.outage[part]
            if k == seen or (may_be and outage > grant.target):
                met = NO_POWER if silent else BUSY if part == LOWERED else grant.call
                post(account, met, frame.on_s[part], frame.sure_s[part], outage, grant.target)
        if may_be and frame.on_s[GRANTED] > 0 and frame.length_s[LOWERED] > 0:
            spared = grant.outage[GRANTED] - grant.outage[LOWERED]
            spill(account, BUSY, grant.call, grant.packet_s, spared)  # the packet that was cut
        if k == heard and grant.call == BUSY and grant.judged:
            # For each window that heard it, others missed it. Most of those the watch missed too.
            miss = min(grant.miss, 1 - account.visibility[IDLE], _MOST_MISS)
            missed_s = frame.length_s[GRANTED] + frame.length_s[LOWERED]
            missed_s = max(account.burst_on_s, missed_s * (1 - account.visibility[BUSY]))
            post(account, IDLE, missed_s * miss / (1 - miss), 0.0, grant.idle_outage, grant.target)
        visible = visibility(account.signature.channel, frame.sight, band.still)
        if not silent and account.looks > 0:
            frames = min(account.visibility_frames[grant.call] + 1, _memory_frames(band))
            account.visibility_frames[grant.call] = frames
            account.visibility[grant.call] += (visible - account.visibility[grant.call]) / frames


@brief_kernel
def _copy_sight(sight: Record, copy: Record) -> None:
    copy.own, copy.motion_limit = sight.own, sight.motion_limit
    copy.along_limit, copy.across_limit = sight.along_limit, sight.across_limit
    for i in range(len(sight.direction)):
        copy.direction[i] = sight.direction[i]


@brief_kernel
def _carry_forward(frame: Record, grant: Record, band: Record, history: Records) -> None:
    """Leave the burst for the next silence to audit, and for the primary's reports."""
    call, silent = grant.call, _is_silent(frame, grant)
    burst_s = frame.length_s[GRANTED] + frame.length_s[LOWERED]
    band.last_call, band.last_silent, band.last_burst_s = call, silent, burst_s
    cut = frame.length_s[LOWERED] > 0
    band.last_end_outage = grant.outage[LOWERED if cut else GRANTED]
    band.last_end_met, band.last_deferral = BUSY if cut else call, grant.deferral
    _copy_sight(frame.sight, band.last_sight)
    if band.owed_s[call] < _MOST_OWED_FRAMES * burst_s and not (silent and call == IDLE):
        band.owed_s[call] += burst_s
        band.owed_unseen_s[call] += frame.unseen_s[GRANTED] + frame.unseen_s[LOWERED]
        band.owed_outage[call] = grant.outage[GRANTED]
    if call == IDLE and not silent:
        _copy_sight(frame.sight, band.idle_sight)
        if band.unsampled_frames < _MOST_OWED_FRAMES:
            band.unsampled_frames += 1
            band.unsampled_outage += grant.outage[GRANTED]
    row = history[band.frames % len(history)]
    band.frames += 1
    row.end_s = grant.end_s
    row.blind = call == IDLE and not silent and band.stated_visibility < BLIND_VISIBILITY
    for part in range(3):
        row.power[part], row.length_s[part] = grant.power[part], frame.length_s[part]
        row.on_s[part] = frame.on_s[part]


@brief_kernel
def _close_frame(
    frame: Record, grant: Record, band: Record, accounts: Records, standing: Record
) -> None:
    """Settle each account, and merge those that have proved alike."""
    standing.changed = standing.leak_suspected = False
    standing.along_leak *= 1 - 1 / _LEAK_MEMORY_FRAMES
    standing.across_leak *= 1 - 1 / _LEAK_MEMORY_FRAMES
    silent, granted_s = _is_silent(frame, grant), frame.length_s[GRANTED]
    idle_s = granted_s * (grant.call == IDLE)
    busy_s = granted_s - idle_s + frame.length_s[LOWERED]
    for k in range(SENDERS):
        account = accounts[k]
        if not account.open:
            continue
        standing.changed |= settle(account, grant.pilot, idle_s, busy_s, band.frame_s)
        check_leak(account, silent, standing)
        if account.last_on_s == grant.end_s:
            _merge_alike(band, accounts, k)
        elif grant.end_s - account.last_on_s > max(GONE_S, GONE_FRAMES * band.frame_s):
            standing.changed |= account.present
            account.present = False


@brief_kernel
def _sum_up(band: Record, accounts: Records, standing: Record) -> None:
    standing.debt_s = standing.gone_debt_s = 0.0
    standing.blind_idle = standing.blind_busy = anyone = False
    standing.idle_visibility, standing.known = 1.0, 0
    standing.could_hide = band.stated_visibility < BLIND_VISIBILITY
    for k in range(SENDERS):
        account = accounts[k]
        if account.open:
            standing.debt_s += max(-account.credit_s, 0.0)
            standing.gone_debt_s += max(-account.credit_s, 0.0) * (not account.present)
        if account.open and account.present:
            anyone = True
            standing.idle_visibility = min(standing.idle_visibility, account.visibility[IDLE])
            if account.on_s > _KNOWN_FRAMES * band.frame_s:
                standing.known += 1
                standing.blind_idle |= account.visibility[IDLE] < BLIND_VISIBILITY
                standing.blind_busy |= account.visibility[BUSY] < BLIND_VISIBILITY
    if not anyone:
        band.most_power, band.defers, band.exempt_frames = 1.0, False, 0
    standing.most_power, standing.defers = band.most_power, band.defers


@brief_kernel
def _merge_alike(band: Record, accounts: Records, k: int) -> None:
    for other in range(SENDERS):
        minor, major = accounts[k], accounts[other]
        if other != k and minor.open and major.open:
            better = kind(minor.signature) - kind(major.signature)
            if better > 0 or (better == 0 and minor.bursts > major.bursts):
                minor, major = major, minor
            if alike(minor, major, band):
                merge(minor, major)
