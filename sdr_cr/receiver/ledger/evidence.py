"""From the watch's tiles to the record of a frame that the ledger books."""

import math

from sdr_cr.arrays import Complex
from sdr_cr.dsp.scalars import scaled
from sdr_cr.dsp.tiles import OFF, ON, SURE, Spans, tally_spans
from sdr_cr.dsp.weights import normalise, project, strongest_direction
from sdr_cr.jit import brief_kernel
from sdr_cr.receiver.ledger.records import SILENCE, Record, Records

_LEAST_LEVEL = 1e-2  # of a signature, whose logarithm is taken
_PLAIN = 2.0  # times a limit or the noise: a signal over this does not flicker
_FLICKERS = 3  # in one burst, which a rare sender's packets seldom give
_CUT_TILES = 3  # a signal that ends this near a cut may have ended with it


@brief_kernel
def record_frame(
    frames: Records,
    band: int,
    spans: Spans,
    counts: tuple[int, int],
    edges: tuple[int, int, int, int, int],
    sample_s: float,
    limits: tuple[float, float, float, float],
    strongest: float,
    own_channel: Complex,
    white: Complex,
    peaks: Records,
    loudest: Complex,
) -> None:
    """Fill in ``frames[band]``.

    `counts` are the spans up to the burst, and all of them. `edges` are the frame's start, the
    burst's, the cut, the frame's end, and the earliest end of the burst. `limits` are the last four
    fields of a `SIGHT`. `strongest` is the secondary's highest recent energy.
    `white` is the ``(K, M)`` whitener of the sensing antennas. `peaks` and
    `loudest` ``(2, M, M)`` are of the loudest tile in the silence, and in the burst.
    """
    frame, (silent_count, count) = frames[band], counts
    sight, any_on = frame.sight, False
    sight.own, sight.along_limit, sight.across_limit, sight.motion_limit = limits
    project(white, own_channel, sight.direction)
    normalise(sight.direction, 1.0 if sight.own > 0 else 0.0)
    for part in range(3):
        on, sure, unseen = tally_spans(spans, count, edges[part], edges[part + 1])
        frame.length_s[part] = (edges[part + 1] - edges[part]) * sample_s
        frame.on_s[part], frame.sure_s[part] = on * sample_s, sure * sample_s
        frame.unseen_s[part], any_on = unseen * sample_s, any_on or on > 0
    frame.silence_share = frame.sure_share = frame.burst_share = 0.0
    if not any_on:
        return

    silence_end = spans[silent_count - 1].end
    on, sure, unseen = tally_spans(spans, count, edges[0], silence_end)
    throughout = on > 0 and on == silence_end - edges[0] and spans[1].state == SURE
    if throughout:  # its ends need no neighbours, which our own signal may be hiding
        sure, frame.sure_s[SILENCE] = on, max(frame.sure_s[SILENCE], on * sample_s)
    watched = max(silence_end - edges[0] - unseen, 1)
    frame.silence_share, frame.sure_share = on / watched, sure / watched
    frame.burst_share = tally_spans(spans, count, edges[1], edges[4])[0] / max(
        edges[4] - edges[1], 1
    )

    # A tile was filled if both its neighbours are on, and the short window if the next tile is.
    heard, seen, run = frame.heard, frame.seen, 1
    heard.whole, seen.whole = throughout, False
    for i in range(1, count):
        run = run + 1 if spans[i].state >= ON else 0
        heard.whole |= run >= 3 and i <= silent_count
        seen.whole |= run >= 3 and i > silent_count
    heard.in_silence, seen.in_silence = True, sight.own == 0
    if on > 0:
        _sign(heard, loudest[0], white, sight.direction, 0.0, peaks[0].across)
    if peaks[1].over > 0:
        along, across = peaks[1].along, peaks[1].across
        # Under the secondary, only the part that showed the more plainly is known well enough.
        by_rise = along / sight.along_limit > across / sight.across_limit
        _sign(seen, loudest[1], white, sight.direction, along * by_rise, across)
        if by_rise:
            seen.level += max(across, 0.0)
        elif sight.own > 0:  # under fading, each dimension holds the same share
            seen.level *= len(white) / max(len(white) - 1, 1)
    else:
        seen.level = 0.0
    if sight.own > 0 and peaks[1].over > 0:
        stops = _note_manner(frame, spans, silent_count, count, edges[2], strongest)
        # A leak at the watch's limit stops too, but in many short flickers.
        frame.stopped = stops > 0 and (peaks[1].over > _PLAIN or (seen.whole and stops < _FLICKERS))


@brief_kernel
def _note_manner(
    frame: Record, spans: Spans, first: int, count: int, cut: int, strongest: float
) -> int:
    """Note the step with which a signal began, and return how often it ended while we sent on."""
    along, across, on_tiles = 1 + frame.sight.own, 0.0, 0
    stops = 0
    for i in range(first, count):
        span = spans[i]
        if span.state >= ON:
            on_tiles += 1
            # A secondary that has moved is no longer followed, and seems ever louder after these.
            if on_tiles <= 2:
                frame.step[0] = max(span.along - along, 0.0) / strongest
                frame.step[1] = max(span.across - across, 0.0) / strongest
        elif span.state == OFF:
            along, across = max(span.along, 1 + frame.sight.own), span.across
            at_cut = abs(span.end - cut) <= _CUT_TILES * (span.end - spans[i - 1].end)
            stops += spans[i - 1].state >= ON and span.along > _PLAIN and not at_cut
    return stops


@brief_kernel
def _sign(
    look: Record, covariance: Complex, white: Complex, own: Complex, along: float, across: float
) -> None:
    """Write a signature with this energy `along` the secondary, or else `across` it."""
    look.level = max(along if along > 0 else across, _LEAST_LEVEL)
    if along > 0:
        for i in range(len(white)):
            look.channel[i] = scaled(own[i], math.sqrt(look.level))
    else:
        strongest_direction(covariance, white, own, not look.in_silence, look.channel)
        normalise(look.channel, look.level)
