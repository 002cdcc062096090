"""Telling senders apart by level and direction, and whether the watch could see one.

In a still room a sender keeps its channel, so a few decibels or degrees part two. Under fading the
direction says nothing, and a level is judged by how rare a fade it would take. Splitting one sender
costs a little rate and joining two is unsafe, so accounts open readily, and merge once alike.
"""

import math

from sdr_cr.arrays import Complex
from sdr_cr.dsp.scalars import scaled, squared
from sdr_cr.dsp.weights import overlap
from sdr_cr.jit import brief_kernel
from sdr_cr.receiver.ledger.records import BUSY, IDLE, NOBODY, SENDERS, Record, Records

# A distance of 1 parts two senders. In a still room that is this factor in level, which the few
# samples of a window seldom give by chance, or half of the energy in another direction.
_LEVEL_RATIO, _DIRECTION_WEIGHT = 3.0, 1.6
_RARE_FADE = 4.5  # under fading it is this log-likelihood ratio, which 1 look in 400 reaches
_ALIKE = 0.5  # accounts within this distance merge
_AS_LIKELY = 0.25  # an account this much further than the nearest may still be the right one
_MOST_BURST_LOOKS = 8  # a burst's level is a mean of these, in case another sender takes over
_MOST_LOOKS = 32  # and an account's counts for no more than these, since levels drift
_MEMORY_BURSTS, _STILL_MEMORY_LOOKS = 256, 4
_BRIEF_SHARE = 0.1  # of a sender's bursts; with more that brief, it gets about underlay anyway
# Merging hides the harm to an account that meets the idle power this much more than the other. Its
# bursts must then be as rare as fades really are, which is about this share of their bound.
_MORE_EXPOSED, _USUAL_SHARE_OF_BOUND = 3.0, 0.5
# The room is still while the secondary's own channel has this purity: 1 if it is constant, and at
# most 1/2 under Rayleigh fading. Until these few pilots have come, the settings say.
_STILL_PURITY, _FEWEST_PILOTS, _MEMORY_PILOTS = 0.8, 4, 64
# A signal starts to show at these multiples of the watch's limits, and always does this much
# higher. Across u, chance soon lifts a tile over the limit. Along it, the level that is followed
# rises too.
_SHOWS_ALONG, _SHOWS_ACROSS, _SHOWS_RANGE = 0.95, 0.75, 0.4
_PLAINLY = 0.5  # more of those limits, for the error of a level and a direction from one tile
_TINY = 1e-30


@brief_kernel
def follow_room(band: Record, sight: Record, power: float) -> None:
    """Take the secondary's channel h into the purity ``|E[h h^H]|^2 / E[|h|^4]``."""
    band.pilots = min(band.pilots + 1, _MEMORY_PILOTS)
    gain, energy, norm, trace = 1 / band.pilots, sight.own / power, 0.0, 0.0
    mean, u = band.own_covariance, sight.direction
    for i in range(band.antennas):
        for j in range(band.antennas):
            mean[i, j] += scaled(scaled(u[i] * u[j].conjugate(), energy) - mean[i, j], gain)
            norm += squared(mean[i, j])
        trace += mean[i, i].real
    band.steady_direction = band.pilots == _MEMORY_PILOTS and norm > _STILL_PURITY * trace * trace
    band.own_energy2 += gain * (energy * energy - band.own_energy2)
    if band.pilots >= _FEWEST_PILOTS:
        band.still = norm > _STILL_PURITY * band.own_energy2


@brief_kernel
def shows(along: float, across: float, sight: Record, plainly: bool) -> float:
    """Return the chance that the watch sees a signal with these energies.

    Under fading its errors average out. Where they would not, ask whether it shows `plainly`.
    """
    across -= min(across * along / (1 + sight.own + along), sight.motion_limit)
    over = max(
        along / sight.along_limit - _SHOWS_ALONG, across / sight.across_limit - _SHOWS_ACROSS
    )
    return float(min(max((over - _PLAINLY * plainly) / _SHOWS_RANGE, 0.0), 1.0))


@brief_kernel
def visibility(channel: Complex, sight: Record, plainly: bool) -> float:
    """Return the same for a sender's whitened channel."""
    along = squared(overlap(sight.direction, channel))
    return shows(along, overlap(channel, channel).real - along, sight, plainly)


@brief_kernel
def distance(new: Record, old: Record, still: bool, bounds: bool) -> float:
    """Return how unlike two signatures are. With `bounds`, `old` may be only a lower bound."""
    ratio, turn = new.level / old.level, 0.0
    new_energy = overlap(new.channel, new.channel).real
    old_energy = overlap(old.channel, old.channel).real
    if still and new_energy > 0 and old_energy > 0:
        shared = squared(overlap(new.channel, old.channel)) + _TINY
        if new.in_silence == old.in_silence:
            ratio, turn = new_energy / old_energy, math.log(new_energy * old_energy / shared)
        else:  # one is a part of a channel, and is compared with that same part of the other
            ratio = shared / old_energy**2 if new.in_silence else new_energy**2 / shared
    if bounds and not old.whole and (ratio > 1 or not new.whole):
        ratio = 1.0
    if still:
        return (abs(math.log(ratio)) + _DIRECTION_WEIGHT * turn) / math.log(_LEVEL_RATIO)
    # The log-likelihood ratio of two Gamma samples having different means.
    pooled = (new.fades * ratio + old.fades) / (new.fades + old.fades)
    return float(new.fades * math.log(pooled / ratio) + old.fades * math.log(pooled)) / _RARE_FADE


@brief_kernel
def identify(look: Record, band: Record, accounts: Records) -> tuple[int, int]:
    """Return the account that fits `look` best, and a bit for each that it may be.

    If none fits, return no bits, and a slot that is free or whose sender has gone.
    """
    nearest, least, fits, free = 0, math.inf, False, NOBODY
    for k in range(SENDERS):
        account = accounts[k]
        if account.open:
            fits |= distance(look, account.signature, band.still, True) <= 1
            apart = distance(look, account.signature, band.still, False)
            if apart < least:
                nearest, least = k, apart
        if not account.open or (free == NOBODY and not account.present):
            free = k if free == NOBODY or accounts[free].open else free
    if not fits and free != NOBODY:
        return free, 0
    candidates, least = 0, least + _AS_LIKELY
    for k in range(SENDERS):
        account = accounts[k]
        if account.open and distance(look, account.signature, band.still, False) <= least:
            candidates |= 1 << k
    return nearest, candidates


@brief_kernel
def join_burst(look: Record, band: Record) -> None:
    """Under fading, give a look in silence the mean level of the burst that it is a part of."""
    band.burst_looks += 1
    looks = min(band.burst_looks, _MOST_BURST_LOOKS)
    band.burst_level = (1 - 1 / looks) * band.burst_level + look.level / looks
    look.fades = band.diversity
    if not band.still:
        look.level, look.fades = band.burst_level, looks * band.diversity


@brief_kernel
def kind(signature: Record) -> int:
    """Return a higher number for a better signature: one taken in silence, and then a whole one."""
    return (2 if signature.in_silence else 0) + (1 if signature.whole else 0)


@brief_kernel
def _log_bias(fades: float) -> float:
    """Return about how far the mean of a Gamma variate of this shape is over its geometric mean."""
    return math.exp(0.5 / fades)


@brief_kernel
def learn(look: Record, band: Record, accounts: Records, k: int) -> None:
    """Take a look into account k's signature. A poorer kind of look never replaces a better."""
    account = accounts[k]
    known = account.signature
    better = kind(look) - kind(known)
    if account.looks == 0 or better > 0:
        account.bursts = account.looks = account.all_bursts = 0.0
    elif better < 0:
        return
    # Each burst counts about once however long it is, and levels are averaged in decibels. So an
    # account leans to the short bursts in it, and a long one of another sender then stands out.
    weight = 1 / max(band.burst_looks, 1.0) if look.in_silence else 1.0
    for other in range(SENDERS):
        accounts[other].bursts *= 1 - weight / _MEMORY_BURSTS
        accounts[other].all_bursts += weight * (1 - accounts[other].all_bursts / _MEMORY_BURSTS)
        accounts[other].looks *= 1 - weight / _MEMORY_BURSTS
    account.bursts += weight
    account.looks += 1
    gain, level = weight / account.bursts, look.level
    if band.still:
        gain = 1 / min(account.looks, _STILL_MEMORY_LOOKS)
    else:
        level *= _log_bias(look.fades)
    known.level = known.level ** (1 - gain) * level**gain
    known.fades = min(account.looks, _MOST_LOOKS) * (band.diversity if look.in_silence else 1.0)
    known.whole, known.in_silence = look.whole, look.in_silence
    scale = math.sqrt(known.level / look.level) if band.still else 1.0
    for i in range(band.antennas):
        known.channel[i] = scaled(look.channel[i], scale)


@brief_kernel
def alike(minor: Record, major: Record, band: Record) -> bool:
    """Return whether one account has proved to be the sender of another, which has more bursts."""
    new, old = minor.signature, major.signature
    if minor.looks == 0 or major.looks == 0:  # one is from an earlier run, and has yet to be heard
        return False
    # A signal that never fills a tile may be the other's briefest bursts, if it is as rare as
    # those.
    rare = minor.bursts < _BRIEF_SHARE * minor.all_bursts
    if distance(old, new, band.still, rare) < _ALIKE:
        return True
    if band.still or minor.bursts > major.bursts:
        return False
    # An account that was opened by a rare fade goes on collecting such fades, and leaves the other
    # the rest. By Chernoff's bound, a share of one sender's bursts whose mean is `ratio` times that
    # of them all is at most exp(-fades (ratio - 1 - log ratio)).
    share = minor.bursts / (minor.bursts + major.bursts)
    fades = band.diversity * minor.looks / minor.bursts
    ratio = (new.level / old.level) ** (1 - share) / _log_bias(fades)
    bound = math.exp(-fades * (ratio - 1 - math.log(ratio)))
    at_risk = _exposed_share(minor) > _MORE_EXPOSED * _exposed_share(major)
    return bool(share < bound * (_USUAL_SHARE_OF_BOUND if at_risk else 1.0))


@brief_kernel
def _exposed_share(account: Record) -> float:
    airtime_s = account.airtime_s
    return float(airtime_s[IDLE] / (airtime_s[IDLE] + airtime_s[BUSY] + _TINY))
