"""Learning from the primary receiver's own count of lost packets.

The stated link budget gives the outage F(p) at each power p. A wrong budget, and the way in which
one hit loses a whole packet, both look like a secondary that is louder or fainter than stated. So
one number is learned: the gain g for which F(g p) explains the counts, at the powers of the frames
that they count.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from sdr_cr.arrays import Real, from_db
from sdr_cr.receiver.ledger.records import GONE_S, GRANTED, SILENCE, Records
from sdr_cr.theory.outage import OutageCurve, PrimaryLink

# A reporter that never counts a loss can raise the power by 15 dB at most. Past 30 dB the other
# way, no power is left that is worth sending at.
_GAINS_DB = np.arange(-15, 30.1, 0.25)
_GAINS = 10 ** (_GAINS_DB / 10)
_BUDGET_ERROR_DB = 6.0  # the deviation of a stated link budget, before any count
_MEMORY_LOSSES = 300  # counts are forgotten over this many expected losses, which give 6 %
_MOST_PACKETS_A_FRAME = 32  # more share one fade. Under a blind burst, all share one fate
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
_BOLD_TARGETS = 2  # at a power with this outage, it matters how many packets met it
_STEADY_SHARE = 0.8  # of the time: a sender that is on for more leaves nothing to correlate


def wide_curve(link: PrimaryLink) -> OutageCurve:
    """Return the link's outage on past the peak power, as far as any learned gain needs."""
    return replace(link, r_sp=link.r_sp * _GAINS[-1]).curve.louder(1 / _GAINS[-1])


@dataclass(frozen=True)
class Report:
    sent: int
    lost: int
    age_s: float  # since the counted packets ended
    span_hz: tuple[float, float] | None  # where that primary sends, from the band's centre
    curve: OutageCurve  # from `wide_curve`


class Feedback:
    """One band's reports."""

    def __init__(self, frame_s: float) -> None:
        self._frame_s = frame_s
        self.live = False  # reports are coming
        self.located = False  # they say where their primary sends
        self.unheard = False  # their primary is not one that this band hears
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
        self.curve: OutageCurve | None = None  # with that gain; `None` until one is learned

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
        # A burst is bold if the watch was blind under it, and it matters how many packets met it.
        harmless = (self.curve or report.curve).power_at(_BOLD_TARGETS * target)
        bold = history["blind"] & (history["power"][:, GRANTED] > harmless)
        heard = matched
        if counted["on_s"].sum() < self._frame_s / 2:
            heard = (ends_s > min(start_s, end_s - _UNHEARD_S)) & (ends_s <= end_s)
            if not bold[matched].any() and history["on_s"][heard & ~bold].any():
                heard &= ~bold
        self.unheard = not history["on_s"][heard].any()
        rows, field = (counted, "length_s") if self.unheard else (history[heard], "on_s")
        self._on_s += float(counted[field].sum())
        self._packets += report.sent
        aim = target * (1.0 if self.unheard else _HEARD_AIM)
        self._debt_packets += report.lost - aim * report.sent
        unsure = not self.unheard and bool(bold[heard].any())
        self._learn(report, rows, rows[field].astype(float), unsure, target)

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

    def _learn(
        self, report: Report, rows: Records, times_s: Real, unsure: bool, target: float
    ) -> None:
        """The packets met the powers of `rows` for `times_s`. If `unsure`, some rows were bold."""
        most = times_s.sum() / self._frame_s * (1 if unsure else _MOST_PACKETS_A_FRAME)
        packets, loss = min(report.sent, max(most, 1)), report.lost / report.sent
        if unsure:  # any blind burst may have met packets, though no window says so
            activity = times_s.sum() / rows["length_s"].sum()
            times_s[:, GRANTED] += activity * rows["blind"] * rows["length_s"][:, GRANTED]
        expected = _expected_loss(report.curve, rows["power"].ravel(), times_s.ravel())
        if unsure:  # those packets are a guess, and so only a loss beyond even them says anything
            expected = np.minimum(expected, loss)
        expected = np.clip(expected, 1e-12, 1 - 1e-12)
        self._log_likelihood *= math.exp(-packets * target / _MEMORY_LOSSES)
        self._log_likelihood += packets * (
            loss * np.log(expected) + (1 - loss) * np.log1p(-expected)
        )
        belief = self._log_likelihood - (_GAINS_DB / _BUDGET_ERROR_DB) ** 2 / 2
        weights = np.exp(belief - belief.max())
        self.gain = from_db(float(weights @ _GAINS_DB / weights.sum()))
        self.curve = report.curve.louder(self.gain)


def _expected_loss(wide: OutageCurve, powers: Real, times_s: Real) -> Real:
    """Return the loss at each of `_GAINS`, of packets that met these powers for these times."""
    steps = np.round(np.log(np.maximum(powers, _LEAST_POWER)) / math.log(_POWER_STEP))
    steps, which = np.unique(steps[times_s > 0], return_inverse=True)
    shares = np.bincount(which, times_s[times_s > 0]) / times_s.sum()
    return wide.outage(np.outer(_GAINS, _POWER_STEP**steps)) @ shares
