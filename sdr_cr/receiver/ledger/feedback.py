"""Learning from the primary receiver's own count of lost packets.

The stated link budget gives the outage F(p) at each power p. A wrong budget, and the way in which
one hit loses a whole packet, both look like a secondary that is louder or fainter than stated. So
one number is learned: the gain g for which F(g p) explains the counts, at the powers of the frames
that they count. No gain mends a budget that fails in silence. If the counts disprove that failure,
the primary's own level is first lifted until it is gone.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from sdr_cr.arrays import Real, from_db
from sdr_cr.receiver.ledger.records import GONE_S, GRANTED, SILENCE, Records
from sdr_cr.theory.link import PrimaryLink
from sdr_cr.theory.outage import OutageCurve

# A reporter that never counts a loss can raise the power by 15 dB at most. Past 30 dB the other
# way, no power is left that is worth sending at.
_GAINS_DB = np.arange(-15, 30.1, 0.25)
_GAINS = 10 ** (_GAINS_DB / 10)
_BUDGET_ERROR_DB = 6.0  # the deviation of a stated link budget, before any count
_MEMORY_LOSSES = 300  # counts are forgotten over this many expected losses, which give 6 %
_MOST_PACKETS_A_FRAME = 32  # more share one fade, and so say no more
_POWER_STEP, _LEAST_POWER = from_db(0.05), 1e-12  # powers are pooled to the first
# A report with no age may still be late. If no sender was heard for this long before it, its
# packets are of a primary that this receiver cannot hear, and are taken to have met every power
# alike.
_UNHEARD_S = 1.0
_SILENCE_S, _SILENCE_PERIODS = 2.0, 4  # reports have stopped after the longer of these
# Where the reporter is heard, its loss is held a little under the target. A sub-band in which it
# is not cannot tell whose loss that is, and would otherwise lower its power for ever.
_HEARD_AIM = 0.95
# The reporter is the sender that is heard if their traffic is correlated by this much, and by this
# many deviations of chance, over up to so many reports.
_LEAST_CORRELATION, _LEAST_DEVIATIONS, _MEMORY_REPORTS = 0.3, 3.0, 200
# A sheer step explains no loss between 0 and 1, so the counts are matched with a softer one.
_LEAST_DOUBT_DB = 0.5
_LIFT_MARGIN = 2.0  # over the level that meets the target in silence: room for the noise's worth
_SURE = 0.95  # the confidence with which the counts must disprove that failure
_BOLD_TARGETS = 2  # at a power with this outage, it matters how many packets met it
_STEADY_SHARE = 0.8  # of the time: a sender that is on for more leaves nothing to correlate


class LossModels(NamedTuple):
    """F on past the peak power, as far as any learned gain needs."""

    stated: OutageCurve
    lifted: OutageCurve | None  # if silence alone takes much of the target

    @classmethod
    def of(cls, link: PrimaryLink, target: float) -> Self:
        if not link.channel.is_rayleigh:
            doubt_db = max(link.channel.shadowing_db, _LEAST_DOUBT_DB)
            link = replace(link, channel=replace(link.channel, shadowing_db=doubt_db))
        link, back = link.times(ours=_GAINS[-1]), 1 / _GAINS[-1]
        lift = (
            _LIFT_MARGIN * link.shortfall(target) if link.silent_outage > target / 2 else math.inf
        )
        lifted = link.times(own=lift).curve.louder(back) if lift < math.inf else None
        return cls(link.curve.louder(back), lifted)


@dataclass(frozen=True)
class Report:
    sent: int
    lost: int
    age_s: float  # since the counted packets ended
    span_hz: tuple[float, float] | None  # where that primary sends, from the band's centre
    models: LossModels


class Feedback:
    """One band's reports."""

    def __init__(self, frame_s: float) -> None:
        self._frame_s = frame_s
        self.live = False  # reports are coming
        self.located = False  # they say where their primary sends
        self.unheard = False  # their primary is not one that this band hears
        self.doubtful = False  # some counts taught nothing, and their losses are not yet repaid
        self.sent = self.lost = 0
        self._debt_packets = 0.0
        self._moments = np.zeros((3, 3))  # of 1, the packets sent, and the share heard, by report
        self._weight2 = 0.0  # the sum of the squares of their weights
        self._on_s, self._packets = 0.0, 0  # of the reports that were matched
        self._reported_s = self._counted_s = self._period_s = 0.0
        self.restate()

    def restate(self) -> None:
        """The link budget has been stated anew, and what was learned of the old one is void."""
        self._log_likelihood = np.zeros(len(_GAINS))
        self.gain = 1.0
        # F with that gain, once one is learned. The second is never lifted.
        self.curve: OutageCurve | None = None
        self.stated_curve: OutageCurve | None = None
        self._lifted, self._tally = False, np.zeros(2)  # of packets that count, and their losses

    @property
    def of_the_heard(self) -> bool:
        """Whether the counts rise and fall with the time for which a sender is heard."""
        weight = self._moments[0, 0]
        if self.unheard or not self._moments[0, 2]:
            return False
        means = self._moments[0, 1:] / weight
        (sent, both), (_, heard) = self._moments[1:, 1:] / weight - np.outer(means, means)
        least = max(_LEAST_CORRELATION, _LEAST_DEVIATIONS * math.sqrt(self._weight2) / weight)
        steady = means[1] ** 2 > _STEADY_SHARE
        return bool(steady or (both > 0 and both * both > least**2 * sent * heard))

    def debt_s(self, most_credit_s: float) -> float:
        """Return the counted time in outage over the target's share, and cap any credit."""
        if not self._on_s:
            return 0.0
        packet_s = min(self._on_s / self._packets, self._frame_s)
        self._debt_packets = max(self._debt_packets, -most_credit_s / packet_s)
        return self._debt_packets * packet_s

    def expire(self, now_s: float) -> bool:
        """Return whether the reports have just stopped, or their primary has just gone."""
        quiet_s, before = now_s - self._reported_s, (self.live, self.unheard)
        self.live &= quiet_s <= max(_SILENCE_S, _SILENCE_PERIODS * self._period_s)
        self.unheard &= self.live or quiet_s <= GONE_S
        return (self.live, self.unheard) != before

    def take(self, report: Report, now_s: float, history: Records, target: float) -> None:
        """Match a report with the frames that it counts: those since the last report's."""
        end_s = now_s - report.age_s + self._frame_s / 2
        start_s = min(self._counted_s, end_s - self._frame_s)
        if self.live:
            self._period_s = max(now_s - self._reported_s, self._period_s / 2)
        self.live, self.located = True, report.span_hz is not None
        self._reported_s, self._counted_s = now_s, end_s
        self.sent, self.lost = self.sent + report.sent, self.lost + report.lost
        ends_s = history["end_s"]
        counted = history[matched := (ends_s > max(start_s, 0)) & (ends_s <= end_s)]
        if not len(counted):  # they were lost, or are older than any that are kept
            return
        self._correlate(report.sent, counted)
        if not report.sent:
            return
        heard = matched
        if counted["on_s"].sum() < self._frame_s / 2:
            heard = (ends_s > min(start_s, end_s - _UNHEARD_S)) & (ends_s <= end_s)
        self.unheard = not history["on_s"][heard].any()
        field = "length_s" if self.unheard else "on_s"
        self._on_s += float(counted[field].sum())
        self._packets += report.sent
        aim = target * (1.0 if self.unheard else _HEARD_AIM)
        self._debt_packets += report.lost - aim * report.sent
        # Nothing says how many packets met a blind burst, and under a bold power that matters.
        harmless = (self.curve or report.models.stated).power_at(_BOLD_TARGETS * target)
        bold = history["blind"] & (history["power"][:, GRANTED] > harmless)
        rows = history[(matched if self.unheard else heard) & ~bold]
        if bold[matched].any():
            self.doubtful = True
        elif rows[field].any():
            self.doubtful &= self._debt_packets > 0
            self._learn(report, rows["power"].ravel(), rows[field].ravel().astype(float), target)

    def _correlate(self, sent: int, counted: Records) -> None:
        """Compare the roots of two rates, since reports need not come at even times.

        A blind burst is left out, since the audit charges in lumps. A report weighs as much as the
        share of its time that is left.
        """
        watched = ~counted["blind"][:, None] | (np.arange(3) == SILENCE)
        watched_s = max(float(counted["length_s"][watched].sum()), 1e-12)
        rates = np.sqrt([1.0, sent / len(counted), counted["on_s"][watched].sum() / watched_s])
        weight, kept = watched_s / (len(counted) * self._frame_s), 1 - 1 / _MEMORY_REPORTS
        self._moments = kept * self._moments + weight * np.outer(rates, rates)
        self._weight2 = kept**2 * self._weight2 + weight**2

    def _learn(self, report: Report, powers: Real, times_s: Real, target: float) -> None:
        """Take a report whose packets met these powers for these times."""
        most = max(_MOST_PACKETS_A_FRAME * times_s.sum() / self._frame_s, 1)
        packets, loss = min(report.sent, most), report.lost / report.sent
        kept, (stated, lifted) = math.exp(-packets * target / _MEMORY_LOSSES), report.models
        self._tally = kept * self._tally + (packets, packets * loss)
        counted, lost = self._tally
        most_lost = special.gammaincinv(lost + 1, _SURE)
        if lifted and not self._lifted and most_lost < min(stated.silent, target) * counted:
            self._lifted, kept = True, 0.0
        model = lifted if lifted and self._lifted else stated
        expected = _expected_loss(model, powers, times_s)
        expected = np.clip(expected, 1e-12, 1 - 1e-12)
        self._log_likelihood *= kept
        self._log_likelihood += packets * (
            loss * np.log(expected) + (1 - loss) * np.log1p(-expected)
        )
        belief = self._log_likelihood - (_GAINS_DB / _BUDGET_ERROR_DB) ** 2 / 2
        weights = np.exp(belief - belief.max())
        weights /= weights.sum()
        self.gain = from_db(float(weights @ _GAINS_DB))
        if model.is_step(target):  # the mean would be past it as often as not
            careful = _careful_gain(model, weights, target)
            self.gain = max(self.gain, careful if self.gain > 1 else min(careful, 1.0))
        self.curve, self.stated_curve = model.louder(self.gain), stated.louder(self.gain)


def _careful_gain(model: OutageCurve, weights: Real, target: float) -> float:
    """Return the least gain whose underlay power, over all that is believed, is not bold."""
    ratios = np.append(_GAINS[0] / _GAINS[:0:-1], _GAINS / _GAINS[0])
    outages = np.correlate(model.outage(model.power_at(target) * ratios), weights)[::-1]
    return float(_GAINS[outages <= _BOLD_TARGETS * target].min(initial=_GAINS[-1]))


def _expected_loss(wide: OutageCurve, powers: Real, times_s: Real) -> Real:
    """Return the loss at each of `_GAINS`, of packets that met these powers for these times."""
    steps = np.round(np.log(np.maximum(powers, _LEAST_POWER)) / math.log(_POWER_STEP))
    steps, which = np.unique(steps[times_s > 0], return_inverse=True)
    shares = np.bincount(which, times_s[times_s > 0]) / times_s.sum()
    return np.asarray(wide.outage(np.outer(_GAINS, _POWER_STEP**steps)) @ shares)
